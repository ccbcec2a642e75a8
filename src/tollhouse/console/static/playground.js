// Streams a reply into the thread.
"use strict";

const composer = document.getElementById("composer");
const thread = document.querySelector(".thread");

function anchor(href, text, className = "") {
  return Object.assign(element("a", className, text), { href });
}

function dollars(cost) {
  if (cost === null) return "Unpriced";
  const digits = +cost > 0 && +cost < 0.1 ? { maximumSignificantDigits: 2 } : {};
  return new Intl.NumberFormat("en-US", { style: "currency", currency: "USD", ...digits }).format(cost);
}

async function* eventsOf(reply) {
  if (!reply.headers.get("content-type").startsWith("text/event-stream")) {
    return yield { type: "error", ...(await reply.json()).error };
  }
  const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", piece; !(piece = await reader.read()).done; ) {
    const lines = (rest + piece.value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data:")) yield JSON.parse(line.slice(5));
  }
}

function remember(id, title) {
  if (!id || composer.elements.conversation_id.value) return;
  composer.elements.conversation_id.value = id;
  if (!("keeps" in composer.dataset)) return;
  const link = anchor(`${composer.action}/${id}`, title, "clip");
  link.ariaCurrent = "page";
  document.querySelector(".history p")?.remove();
  document.querySelector(".history h2").after(link);
  history.replaceState(null, "", link.href);
}

function summary({ model, usage, cost, request_id }) {
  const line = element("p", "hint", `${model} · ${usage.total_tokens.toLocaleString("en-US")} tokens · ${dollars(cost)}`);
  if (composer.dataset.calls) line.append(" · ", anchor(`${composer.dataset.calls}/${request_id}`, "Details"));
  return line;
}

async function converse(data, answer, signal) {
  const [text, question] = [answer.firstChild, data.get("message")];
  const reply = await post(composer.action, data, signal);
  const fix = reply.headers.get("x-chosen-in");
  for await (const event of eventsOf(reply)) {
    const isFollowing = thread.scrollHeight - thread.scrollTop - thread.clientHeight < 80;
    if (event.type === "delta") {
      text.append(event.content);
      remember(reply.headers.get("x-tollhouse-conversation"), question);
    } else if (event.type === "model-warning") {
      text.before(element("p", "notice warn", `${event.message} `));
      text.previousSibling.append(fix ? anchor(fix, "Fix the setting") : "");
    } else if (event.type === "done") {
      const others = event.warnings.filter((warning) => !event.model_warning?.message.includes(warning));
      answer.append(...others.map((warning) => element("p", "notice warn", warning.replaceAll("`", ""))), summary(event));
      remember(event.conversation_id, question);
    }
    if (isFollowing) thread.scrollTop = thread.scrollHeight;
    if (event.type === "done") return;
    if (event.type === "error") throw new Error(event.message);
  }
  throw new Error("The reply broke off.");
}

composer?.addEventListener("submit", async (event) => {
  event.preventDefault();
  const [data, box] = [new FormData(composer), composer.elements.message];
  const [sendButton, stopButton] = composer.querySelectorAll("button");
  if (!box.value.trim() || sendButton.hidden) return;
  const [question, answer] = [element("div", "message user"), element("div", "message assistant")];
  const [text, stopper] = [element("p", "text"), new AbortController()];
  question.append(element("p", "text", box.value));
  answer.append(text);
  answer.ariaBusy = "true";
  thread.querySelector(".empty")?.remove();
  thread.append(question, answer);
  thread.scrollTop = thread.scrollHeight;
  [box.value, sendButton.hidden, stopButton.hidden, stopButton.onclick] = ["", true, false, () => stopper.abort()];
  try {
    await converse(data, answer, stopper.signal);
  } catch (error) {
    answer.append(stopper.signal.aborted ? element("p", "hint", "Stopped") : element("p", "notice bad", error.message));
    if (!text.textContent) box.value ||= data.get("message");
    thread.scrollTop = thread.scrollHeight;
  }
  [answer.ariaBusy, sendButton.hidden, stopButton.hidden] = [null, false, true];
  box.focus();
});

// A connection that lists no models serves any, so a name can be typed as well.
composer?.elements.model.addEventListener("change", ({ target: picker }) => {
  if (picker.value) return;
  const field = Object.assign(element("input", ""), { name: "model", ariaLabel: "Model", placeholder: "slug/model" });
  field.setAttribute("form", composer.id);
  picker.replaceWith(field);
  field.focus();
});

composer?.elements.message.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  composer.requestSubmit();
});

thread.scrollTop = thread.scrollHeight;
