from papers.von_stosch_2011 import main

if __name__ == "__main__":
    main()
