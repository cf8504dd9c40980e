from papers.grosfils_2005 import main

if __name__ == "__main__":
    main()
