from simulated.laws import main

if __name__ == "__main__":
    main()
