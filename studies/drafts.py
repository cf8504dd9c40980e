from measured.drafts import main

if __name__ == "__main__":
    main()
