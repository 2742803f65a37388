"""All that the Prefect plugin uses of the library, besides its public names. It is not for other programs."""

from dualreg_cy.core.cloud import CloudArg, PathArg
from dualreg_cy.core.settings import PairSettings, Settings, SurveySettings, Text
from dualreg_cy.core.threads import thread_count, usable_cores
from dualreg_cy.core.validation import as_text, checked
from dualreg_cy.features.cloud_facts import CloudFacts
from dualreg_cy.features.scales import SharedScales
from dualreg_cy.features.stages import as_cloud, choose_pair_scales
from dualreg_cy.io.atomic import remove_file, remove_partial_files, write_text
from dualreg_cy.io.checksum import checksum
from dualreg_cy.io.identity import Stamp, stamp
from dualreg_cy.io.las.decoded import keeping_decoded
from dualreg_cy.io.matrix import read_matrix
from dualreg_cy.io.reading import named_errors, regular_file
from dualreg_cy.io.text.lines import text_encoding
from dualreg_cy.io.windows import is_closed_to_readers
from dualreg_cy.report.html import survey_view
from dualreg_cy.report.models import PairReport, SurveyReport
from dualreg_cy.report.pictures import Picture
from dualreg_cy.report.text import counted, length, printable
from dualreg_cy.results.survey import ScanFile

from .datum import pinned_scans
from .pair_export import check_pair_outputs, export_pair
from .scan_files import clouds_in, find_scans, require_storage, whole_file
from .scan_steps import facts_step, load_step, register_step, rescale_step, stage_steps
from .state import LastRun
from .state_file import read_state, write_state
from .steps import Stage, Step, key_of
from .survey import align_scans
from .survey_export import REPORT_HTML, destination_for, export_survey
