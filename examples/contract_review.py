"""Put a checklist to a contract. On Anthropic, the contract is paid for in full once and then read from the cache.

ANTHROPIC_API_KEY=... python examples/contract_review.py contract.pdf
"""

import sys

from tollhouse import embedded

NOTICE = {
    "type": "object",
    "properties": {"days": {"type": "integer"}, "clause": {"type": "string"}},
    "required": ["days", "clause"],
    "additionalProperties": False,
}
CHECKLIST = [
    {"name": "Kind", "type": "classification", "prompt": "Is it a lease, an NDA, a service agreement or other?"},
    {"name": "Parties", "type": "extraction", "prompt": "List the parties."},
    {"name": "Liability cap", "type": "validation", "prompt": "Is the supplier's liability capped?"},
    {"name": "Renewal", "type": "traffic_light", "prompt": "How risky are the renewal terms for the customer?"},
    {"name": "Clarity", "type": "rating", "prompt": "Rate the drafting from 1 to 5."},
    {"name": "Balance", "type": "analysis", "prompt": "Which side do the terms favour?"},
    {"name": "Notice", "type": "generic", "prompt": "What notice ends the contract?", "schema": NOTICE},
]


def main(path: str) -> None:
    with embedded() as client:
        review = client.orchestrators.create(
            name="contract-review",
            model="anthropic/claude-haiku-5-5",
            system_prompt="You review contracts for the customer. Rest each answer on the contract's words.",
            operations=CHECKLIST,
        )
        run = client.start_run(review["id"], client.upload(path)["id"])
        run = client.wait_for_run(run["id"])
    for result in run["results"]:
        print(f"{result['name']}: {result['output'] or result['error'] or result['status']}")
    print(run["error"] or f"It cost ${run['cost']}, and the cache saved ${run['cache_savings']}.")


if __name__ == "__main__":
    main(sys.argv[1])
