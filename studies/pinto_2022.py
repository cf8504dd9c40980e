from papers.pinto_2022 import main

if __name__ == "__main__":
    main()
