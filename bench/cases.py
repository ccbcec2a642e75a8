"""The calls that are measured, and the organization that makes them."""

SAME, TRANSLATED = "gpt/gpt-4o", "claude/claude-haiku-4-5"
SMALL = [{"role": "system", "content": "Answer briefly."}, {"role": "user", "content": "What does the fox do?"}]
LARGE = [
    {"role": ("user", "assistant")[turn % 2], "content": "The fox jumps over the dog. " * 72} for turn in range(99)
]

# The model, the request's other fields, and how many calls make a round.
CASES = {
    "small": (SAME, {"messages": SMALL}, 4000),
    "translated": (TRANSLATED, {"messages": SMALL}, 4000),
    "200 KB": (SAME, {"messages": LARGE}, 1500),
    "stream": (SAME, {"messages": SMALL, "stream": True}, 480),
    "translated stream": (TRANSLATED, {"messages": SMALL, "stream": True}, 480),
}


def limited_org(server, provider_url):
    """Everything is on: the key's check, rate limits, message quotas, a budget and the ledger."""
    limits = dict.fromkeys(("rate_limit_rpm", "rate_chat_limit_rpm", "max_messages_per_day"), 10**8)
    server.api("PUT", "/api/admin/tiers/bench", limits)
    org = server.new_org("bench")
    org.connect("gpt", "openai", provider_url, additional_config={"api": "chat"})
    org.connect("claude", "anthropic", provider_url)
    org.api("POST", "/budgets", {"scope": "org", "period": "month", "limit": "1000000"})
    return org
