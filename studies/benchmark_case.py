from benchmarks.benchmark_case import main

if __name__ == "__main__":
    main()
