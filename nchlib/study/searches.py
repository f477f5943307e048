"""Which searches of a config are still to be made, and the job that makes one."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from nchlib.analyses.listing import Listing
from nchlib.case.case import Case, written_keys
from nchlib.case.identity import case_identity, digest, plugin_checksum
from nchlib.errors import InputError
from nchlib.results.provenance import remove_made
from nchlib.results.searches import SearchRecord, read_search
from nchlib.study.resources import Demand, is_worth_a_process
from nchlib.study.survey import Place, Survey
from nchlib.version import __version__


class StudySearch(NamedTuple):
    """The search that one listed analysis makes from one run of its study."""

    listing: Listing
    place: Place
    record: SearchRecord | None  # None unless the search is finished, and still holds

    def order(self) -> dict[str, Any]:
        """The instructions for `carry_out`, with the job's needs, ready to be stored as JSON."""
        search, case = self.listing.search, self.place.case
        likely = search.likely_trials(case, **self.listing.options)
        at_once = search.at_once(**self.listing.options) if is_worth_a_process(case) else 1
        return {
            "demand": Demand.of(likely).side_by_side(at_once),
            "at_once": at_once,
            "listing": self.listing,
            # The keys as they were written, so that those that depend on a changed one follow it.
            "case": written_keys(case),
            "plugin_sha256": plugin_checksum(dict(case)),
        }


def searches_of(survey: Survey, study: str) -> Iterator[StudySearch]:
    """Yield the search of each listed analysis that makes one, from each run of a study."""
    folder = survey.config.results / study
    for listing in survey.config.studies[study].analyses.values():
        if listing.analysis.search:
            asked = _asked(listing)
            for place in survey.of_study(study):
                record = read_search(folder, listing.name, place.run)
                holds = record and _still_holds(record, asked, place, survey)
                yield StudySearch(listing, place, record if holds else None)


def _asked(listing: Listing) -> Any:
    """What a search depends on besides its run. The style of the figures is no part of that."""
    return [listing.kind, listing._replace(files=listing.data).recipe(), __version__]


def _still_holds(record: SearchRecord, asked: Any, place: Place, survey: Survey) -> bool:
    """Whether the same question would lead to the same trials, and these are still on disk."""
    if place.unsettled or not place.found or record.question != digest([asked, place.identity]):
        return False
    for trial in record.trials:
        stored = survey.inventory(place.study).at(trial.path)
        try:
            wanted = case_identity(place.case.replace(**trial.changes), None)
        except InputError:
            return False
        if not stored or (stored.stamp, stored.identity.case) != (trial.stamp, wanted.case):
            return False
    return True


def carry_out(folder: Path, run: str, order: dict[str, Any], threads: int = 1) -> None:
    """Make the search that `StudySearch.order` describes, and record it."""
    # Planning imports this file too, and does not need the solver.
    from nchlib.study.run_task import identity_now
    from nchlib.study.trials import Trials

    listing, case = Listing(*order["listing"]), Case(**order["case"])
    # If the search fails, the answers to an earlier question must not be left as if they held.
    remove_made(folder, listing.name)
    asked, at_once = _asked(listing), min(order["at_once"], threads)
    trials = Trials(folder, run, case, order["plugin_sha256"], threads // at_once, at_once)
    try:
        answer = listing.search.find(trials, **listing.options)
    except InputError as error:
        raise error.within(f"{folder.name}/{run}: {listing.name}") from None
    question = digest([asked, identity_now(case)])
    SearchRecord(question, trials.made, answer).write(folder, listing.name, run)
