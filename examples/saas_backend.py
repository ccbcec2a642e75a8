"""A SaaS back end: sign up a customer with their own provider key, serve them, and bill them.

    OPENAI_API_KEY=... python examples/saas_backend.py

It runs a gateway of its own. Against a real one, use `Client()` with an operator's key in place of `embedded()`.
"""

import os
import time
from decimal import Decimal

from tollhouse import BudgetExceededError, Client, LLMManager, embedded

SUBSCRIPTION = Decimal("49.00")
MARKUP = Decimal("1.2")  # on what the platform's keys paid for


def sign_up(operator: Client, name: str, domain: str, openai_key: str) -> tuple[str, str]:
    """Gives the customer's organization and the key to serve them with. Their provider key stays in the gateway."""
    org_id = operator.orgs.create(name=name, domain=domain, tier="enterprise")["org_id"]
    customer = operator.for_org(org_id)
    customer.llm_configs.create(
        name="OpenAI", provider="openai", api_key=openai_key, base_url=os.environ.get("OPENAI_BASE_URL")
    )
    customer.settings.create(key="chatbot.llm_model", value="openai/gpt-6-luna")
    customer.budgets.create(scope="org", period="month", limit=Decimal(100))
    return org_id, customer.api_keys.create(name="back end")["key"]


def answer(customers_key: str, ticket: str, question: str) -> str:
    with Client(api_key=customers_key) as client:
        llm = LLMManager("chatbot", agent_id="support", execution_id=ticket, client=client)
        try:
            return llm.generate_response_sync(question).content
        except BudgetExceededError:
            return "This month's budget is used up."


def invoice(operator: Client, org_id: str) -> str:
    statement = operator.for_org(org_id).request("GET", "statement")
    due = SUBSCRIPTION + Decimal(statement["platform_cost"]) * MARKUP
    return f"Due for {statement['month']}: ${due:.2f}. Your own provider bills you ${statement['byok_cost']}."


def main() -> None:
    with embedded() as operator:
        org_id, key = sign_up(operator, "Acme", "acme", os.environ["OPENAI_API_KEY"])
        print(answer(key, "ticket-1", "How do I reset my password?"))
        time.sleep(1)  # a call is in the reports within a second
        print(invoice(operator, org_id))


if __name__ == "__main__":
    main()
