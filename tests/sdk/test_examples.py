"""The examples that bring their own gateway, run as a reader would run them. The agents are in test_frameworks.py."""

import json
import re
import subprocess
import sys
from pathlib import Path

from tests.rig.replies import Tokens, answering
from tests.runs.providers import OUTPUTS
from tests.runs.samples import word

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, *arguments, **variables):
    env = {"TOLLHOUSE_ALLOWED_NETWORKS": "127.0.0.0/8"} | variables
    done = subprocess.run([sys.executable, EXAMPLES / name, *arguments], env=env, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


def test_a_customer_is_signed_up_served_on_their_own_key_and_billed(provider):
    provider.answer(answering("Use the link.", tokens=Tokens(1000, 1000)))
    answer, invoice = run("saas_backend.py", OPENAI_API_KEY="the-customers-key", OPENAI_BASE_URL=provider.url)
    assert (answer, provider.last.key) == ("Use the link.", "the-customers-key")
    assert re.fullmatch(r"Due for \d{4}-\d\d: \$49\.00\. Your own provider bills you \$0\.0+[1-9]\d*\.", invoice)


def test_a_contract_is_reviewed(provider, tmp_path):
    def reviewer(request):
        schema = json.loads(request.json["messages"][0]["content"][-1]["text"].rpartition("\n")[2])
        known = {"comment": "See 4.", "days": 30, "clause": "9"} | {
            k: v for o in OUTPUTS.values() for k, v in o.items()
        }
        return answering(json.dumps({name: known[name] for name in schema["required"]}))(request)

    provider.answer(reviewer)
    (contract := tmp_path / "contract.docx").write_bytes(word("Acme leases to Globex."))
    lines = run("contract_review.py", contract, ANTHROPIC_API_KEY="a-key", ANTHROPIC_BASE_URL=provider.url)
    assert lines[3] == "Renewal: {'comment': 'See 4.', 'traffic_light': 'yellow'}"
    assert lines[6] == "Notice: {'days': 30, 'clause': '9'}"
    assert lines[7].startswith("It cost $0.0")
