from measured.unseen_runs import main

if __name__ == "__main__":
    main()
