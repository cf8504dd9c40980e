from simulated.optimal_feeding import main

if __name__ == "__main__":
    main()
