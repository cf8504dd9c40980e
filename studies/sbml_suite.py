from simulated.sbml_suite import main

if __name__ == "__main__":
    main()
