"""The files that the rules make, and how the report shows them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from snakemake.io import directory, local, multiext, report

from nchlib.analyses.listing import Listing
from nchlib.rules.call import Call
from nchlib.study.study import Study
from nchlib.study.submission import SCRATCH, folder_key

FOLDER = "results/{study}"
RUNS_CAPTION = "Every run of the study: its parameters, its verdict with the reason, and its costs."


class Outputs:
    """The rules' output files, under results/. Snakemake adds a module's prefix itself."""

    def __init__(
        self, call: Call, studies: Mapping[str, Study], analyses: Mapping[str, Listing]
    ) -> None:
        self._call, self._studies, self._analyses = call, studies, analyses
        # A receipt is an empty file that says that a `solve` or search job has ended. `local` keeps
        # a module's prefix off it.
        receipts = f"{SCRATCH}/solved/{folder_key(call.results)}"
        self.receipt = local(f"{receipts}/{{study}}/{{run}}")
        # By rule: the output that it is known and forced by, with any prefix.
        files = {"plan": "study.json", "run_file": "runs/{run}.nc", "collect": "runs.csv"}
        files |= {name: f"{next(iter(each.figures))}.png" for name, each in analyses.items()}
        self.main = {rule: f"{call.results}/{{study}}/{file}" for rule, file in files.items()}
        self.main["solve"] = self.receipt
        for name, each in analyses.items():
            if each.analysis.search:
                self.main[each.search_rule] = local(f"{receipts}-{name}/{{study}}/{{run}}")

    def of_all_studies(self) -> list[str]:
        """Enough files to have every table and figure made."""
        files = []
        for name, study in self._studies.items():
            figures = [f"{stem}.png" for each in study.analyses.values() for stem in each.figures]
            files += [f"results/{name}/{file}" for file in ["summary.nc", *figures]]
        return files

    def table_of_runs(self) -> Any:
        """runs.csv, marked for the report."""
        return self._reported("runs", ".csv", RUNS_CAPTION)

    def of_analysis(self, name: str) -> list[Any]:
        """The files of an analysis: its figures and tables, in every format."""
        listing, outputs = self._analyses[name], []
        for stem, caption in listing.figures.items():
            outputs += [self._reported(stem, ".png", caption), f"{FOLDER}/{stem}.pdf"]
        for stem, caption in listing.tables.items():
            outputs += [self._reported(stem, suffix, caption) for suffix in (".html", ".csv")]
            outputs += multiext(f"{FOLDER}/{stem}", ".md", ".tex")
        outputs += [f"{FOLDER}/{text}" for text in listing.texts]
        folder = listing.analysis.folder
        return outputs + ([directory(f"{FOLDER}/{listing.renamed(folder)}")] if folder else [])

    def _reported(self, stem: str, suffix: str, caption: str) -> Any:
        # One label only: the report turns a second one into a switch, and breaks on a missing pair.
        kind = "figure" if suffix == ".png" else "table"
        form = "CSV" if suffix == ".csv" else kind
        return report(
            f"{FOLDER}/{stem}{suffix}",
            caption=self._caption_file(f"{stem}_{kind}", caption),
            category="{study}",
            labels={"result": f"{stem.replace('_', ' ')} ({form})"},
        )

    def _caption_file(self, name: str, caption: str) -> str:
        """Snakemake takes a caption only as a template, which is not told what it describes."""
        path = Path(".snakemake", "captions", f"{name}.rst").absolute()
        text = "{% raw %}" + " ".join(caption.split()) + "{% endraw %}\n"
        if self._call.is_main_process and not (path.exists() and path.read_text("utf-8") == text):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")
        return str(path)
