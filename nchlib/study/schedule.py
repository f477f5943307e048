"""Which jobs a Snakemake invocation needs, what they depend on, and their instructions."""

from collections.abc import Collection
from typing import Any

from nchlib.results.plan import configs_of, plan_text
from nchlib.results.provenance import basis_of, is_made, is_postdated
from nchlib.study.resources import Demand
from nchlib.study.searches import StudySearch, searches_of
from nchlib.study.survey import Place, Survey
from nchlib.study.tasks import Job, jobs_for, tasks_for


class Schedule:
    """The work that brings the results up to date with the config.

    A step is *due* if its output is missing or no longer matches the config. `jobs` holds the solve
    jobs by study and name. `cores`, `targets` and `most` are as in `jobs_for`.
    """

    def __init__(
        self, survey: Survey, cores: int, targets: Collection[str] = (), most: int | None = None
    ) -> None:
        self.survey, self._results = survey, survey.config.results
        jobs = jobs_for(tasks_for(survey.places.values()), cores, targets, most)
        self.jobs = {(job.study, job.name): job for job in jobs}
        self._job_of = {place: job for job in jobs for place in job.places}
        self.plans = {name: survey.plan(name) for name in survey.config.studies}
        self._bases = {name: self._basis(name) for name in self.plans}
        # The searches that are still to be made, or whose data may change, by their study and the
        # name of their analysis.
        self.searches: dict[tuple[str, str], list[StudySearch]] = {}
        for study in self.plans:
            for search in searches_of(survey, study):
                if not search.record or any(map(survey.may_change, search.listing.data)):
                    self.searches.setdefault((study, search.listing.name), []).append(search)

    def waited_for(self, places: Collection[Place]) -> tuple[list[str], list[Job]]:
        """The studies whose plan jobs, and the solve jobs, must finish for these runs to exist."""
        jobs = [self._job_of[place] for place in places if place in self._job_of]
        return sorted({place.study for place in places}), list(dict.fromkeys(jobs))

    def _copies(self, study: str) -> list[Place]:
        """The study's runs that exist elsewhere, and that its plan job will copy into place."""
        return [place for place in self.survey.of_study(study) if place.found and not place.current]

    def plan_is_due(self, study: str) -> bool:
        """Whether study.json must be written again, or runs must be copied into the study."""
        path = self._results / study / "study.json"
        written = path.is_file() and path.read_bytes() == plan_text(self.plans[study]).encode()
        return not written or is_postdated(path) or bool(self._copies(study))

    def _basis(self, study: str) -> str | None:
        """A digest of the study's plan and run files, or None if a run is not yet in place."""
        places = self.survey.of_study(study)
        stamps = [place.found.stamp for place in places if place.found and place.current]
        return basis_of(self.plans[study], stamps) if len(stamps) == len(places) else None

    def collect_is_due(self, study: str) -> bool:
        """Whether runs.csv and summary.nc must be written again."""
        basis = self._bases[study]
        return basis is None or not is_made(self._results / study, "collect", basis)

    def analysis_is_due(self, study: str, name: str) -> bool:
        """Whether an analysis's outputs are missing, or its runs, options or code changed."""
        listing, basis = self.survey.config.studies[study].listing(name), self._bases[study]
        if basis is None or not all(each.record for each in self.searches.get((study, name), ())):
            return True
        return not is_made(self._results / study, name, basis, listing.recipe())

    def is_out_of_date(self, study: str) -> bool:
        """Whether the study's summary or any of its analyses is due."""
        analyses = self.survey.config.studies[study].analyses
        return self.collect_is_due(study) or any(self.analysis_is_due(study, a) for a in analyses)

    def orders(self, most_ranks: int | None = 1) -> dict[str, Any]:
        """The instructions for every plan, solve and search job, ready to be stored as JSON.

        `most_ranks` limits the MPI ranks of a job. It is None where a job may span machines.
        """
        plans = {
            study: {
                "text": plan_text(plan),
                "copies": [[place.found, place.path] for place in self._copies(study)],
                # Read these now: Snakemake deletes the old study.json before the job starts.
                "earlier_configs": sorted(configs_of(self._results / study)),
            }
            for study, plan in self.plans.items()
        }
        jobs = {
            f"{job.study}/{job.name}": {
                "demand": Demand.of([task.case for task in job.tasks], most_ranks),
                "tasks": [task.order() for task in job.tasks],
            }
            for job in self.jobs.values()
        }
        searches = {
            f"{study}/{name}/{search.place.run}": search.order()
            for (study, name), due in self.searches.items()
            for search in due
        }
        return {"plan": plans, "solve": jobs, "search": searches}
