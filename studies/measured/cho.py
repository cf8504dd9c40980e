"""Three measured CHO fed-batches with boluses and samples, each predicted from the other two."""

import datasets
from common import Study, model

import hybridopt as ho


def main() -> None:
    study = Study(__doc__)
    validation = ho.validate(model("cho"), datasets.cho(), members=study.size(20, None), jobs=study.jobs)
    study.table("by_run", validation.score("run"))
    study.table("by_variable", validation.score("variable"))
    study.figure("runs", ho.plot(validation))
    ho.write_report(validation, study.out / "report.html")
    print(validation.message)
