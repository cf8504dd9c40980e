from papers.modified_direct import main

if __name__ == "__main__":
    main()
