from measured.cho import main

if __name__ == "__main__":
    main()
