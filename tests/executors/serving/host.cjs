// The official TypeScript client as a host. It prints all that it saw of a server, as JSON.
//
//   node host.cjs '{"command": [...], "env": {...}, "root": URL, "calls": [[TOOL, ARGUMENTS], ...]}'
//
// It calls only the tools that it is given.

const sdk = (path) => require(`@modelcontextprotocol/sdk/${path}`);
const { Client } = sdk("client/index.js");
const { StdioClientTransport } = sdk("client/stdio.js");
const types = sdk("types.js");

async function main({ command, env, root, calls }) {
  const seen = { asked: [], notified: [], replies: [] };
  const capabilities = {
    roots: { listChanged: true },
    sampling: {},
    elicitation: { form: {}, url: {} },
  };
  const client = new Client({ name: "host", version: "1" }, { capabilities });
  const answer = (schema, result) =>
    client.setRequestHandler(schema, (request) => (seen.asked.push(request), result));
  answer(types.ListRootsRequestSchema, { roots: [{ uri: root, name: "project" }] });
  answer(types.ElicitRequestSchema, { action: "decline" });
  const content = { type: "text", text: "Sampled." };
  answer(types.CreateMessageRequestSchema, { role: "assistant", model: "none", content });
  const methods = new Set();
  client.fallbackNotificationHandler = async ({ method }) => void methods.add(method);

  const transport = new StdioClientTransport({
    command: command[0],
    args: command.slice(1),
    env,
    stderr: "pipe",
  });
  // A server that asks for roots does so by itself, and says when it has them.
  const rooted = new Promise((resolve) => {
    transport.stderr.on("data", (text) => /Updated allowed/.test(text) && resolve());
    client.setNotificationHandler(types.LoggingMessageNotificationSchema, ({ params }) => {
      seen.notified.push(params);
      resolve();
    });
  });
  await client.connect(transport);
  seen.server = client.getServerVersion();
  seen.capabilities = client.getServerCapabilities();
  seen.instructions = client.getInstructions();
  if (!/memory/.test(seen.server.name)) await rooted;

  async function note(what, work) {
    const reply = await work.catch(({ code, message, data }) => ({ code, message, data }));
    seen.replies.push([what, reply]);
    return reply;
  }

  seen.tools = (await client.listTools()).tools;
  for (const [name, args] of calls) {
    const reply = await note(name, client.callTool({ name, arguments: args }));
    for (const { type, uri } of reply.content ?? []) {
      if (type === "resource_link") await note(uri, client.readResource({ uri }));
    }
  }
  await note("ping", client.ping());
  await note("level", client.setLoggingLevel("debug"));
  await note("templates", client.listResourceTemplates());
  for (const { uri } of (await note("resources", client.listResources())).resources ?? []) {
    await note(uri, client.readResource({ uri }));
  }
  for (const { name } of (await note("prompts", client.listPrompts())).prompts ?? []) {
    await note(name, client.getPrompt({ name, arguments: { city: "Oslo" } }));
  }
  if (/everything/.test(seen.server.name)) {
    const ref = { type: "ref/prompt", name: "completable-prompt" };
    await note("completion", client.complete({ ref, argument: { name: "department", value: "E" } }));
    await note("subscribe", client.subscribeResource({ uri: "demo://resource/dynamic/text/1" }));

    const stop = new AbortController();
    const slow = { name: "trigger-long-running-operation", arguments: { duration: 5, steps: 10 } };
    const onprogress = (progress) => ((seen.progress ??= progress), stop.abort("Esc"));
    await note("cancelled", client.callTool(slow, undefined, { onprogress, signal: stop.signal }));

    const research = { name: "simulate-research-query", arguments: { topic: "tides" } };
    for await (const step of client.experimental.tasks.callToolStream(research)) {
      if (step.type === "result" || step.type === "error") seen.replies.push(["task", step]);
    }
  }
  seen.notifications = [...methods].sort();
  await client.close();
  console.log(JSON.stringify(seen));
}

main(JSON.parse(process.argv[2]));
