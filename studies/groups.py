from simulated.groups import main

if __name__ == "__main__":
    main()
