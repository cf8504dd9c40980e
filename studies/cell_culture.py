from simulated.cell_culture import main

if __name__ == "__main__":
    main()
