"""Working calls to copy."""

import json
import shlex


def snippets(url: str, model: str, key: str | None = None, org_id: str | None = None) -> dict[str, str]:
    """Without a key they read TOLLHOUSE_API_KEY. A user's key needs `org_id`."""
    body = json.dumps({"model": model, "messages": [{"role": "user", "content": "Hello"}]}, ensure_ascii=False)
    name, address = json.dumps(model, ensure_ascii=False), json.dumps(f"{url}/v1")
    in_python = json.dumps(key) if key else 'os.environ["TOLLHOUSE_API_KEY"]'
    imports = "" if key else "import os\n"
    org = json.dumps({"X-ORG-ID": org_id})
    options = f"    api_key={in_python},\n" + (f"    default_headers={org},\n" if org_id else "")
    in_node = json.dumps(key) if key else "process.env.TOLLHOUSE_API_KEY"
    node_headers = f"\n  defaultHeaders: {org}," if org_id else ""
    curl = [
        f"curl {shlex.quote(f'{url}/v1/chat/completions')}",
        f'-H "Authorization: Bearer {key or "$TOLLHOUSE_API_KEY"}"',
        *([f'-H "X-ORG-ID: {org_id}"'] if org_id else []),
        '-H "Content-Type: application/json"',
        f"-d {shlex.quote(body)}",
    ]
    return {
        "curl": " \\\n  ".join(curl),
        "Python": f"""{imports}from openai import OpenAI

client = OpenAI(
    base_url={address},
{options})
reply = client.chat.completions.create(
    model={name},
    messages=[{{"role": "user", "content": "Hello"}}],
)
print(reply.choices[0].message.content)""",
        "Anthropic SDK": f"""{imports}from anthropic import Anthropic

client = Anthropic(
    base_url={json.dumps(url)},
{options})
reply = client.messages.create(
    model={name},
    max_tokens=1024,
    messages=[{{"role": "user", "content": "Hello"}}],
)
print(reply.content[0].text)""",
        "JavaScript": f"""import OpenAI from "openai";

const client = new OpenAI({{
  baseURL: {address},
  apiKey: {in_node},{node_headers}
}});
const reply = await client.chat.completions.create({{
  model: {name},
  messages: [{{ role: "user", content: "Hello" }}],
}});
console.log(reply.choices[0].message.content);""",
    }
