from papers.lee_wastewater import main

if __name__ == "__main__":
    main()
