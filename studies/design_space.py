from simulated.design_space import main

if __name__ == "__main__":
    main()
