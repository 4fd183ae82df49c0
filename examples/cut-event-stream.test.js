// An LLM's event stream is truncated after its first event. The client must not treat it as complete.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { serve } from 'http-sparring';

/** The code under test. It yields each word as it arrives. */
async function* streamCompletion(origin) {
  const response = await fetch(`${origin}/completions`, { method: 'POST' });
  let bufferedText = '';
  for await (const text of response.body.pipeThrough(new TextDecoderStream())) {
    const events = (bufferedText + text).split('\n\n');
    bufferedText = events.pop();
    for (const event of events) yield JSON.parse(event.slice('data: '.length)).word;
  }
}

test('a truncated stream is an error, and a second attempt receives every event', async (t) => {
  const server = await serve({ strict: true });
  t.after(server.close);
  server.route('POST /completions', { sse: [{ data: { word: 'Hello' } }, { data: { word: 'world' } }] });
  server.disturb('POST /completions', 'cut-reply');
  const words = [];
  const collectWords = async () => {
    for await (const word of streamCompletion(server.origin)) words.push(word);
  };

  await assert.rejects(collectWords(), { message: 'terminated' });
  assert.deepEqual(words.splice(0), ['Hello']);

  await collectWords();
  assert.deepEqual(words, ['Hello', 'world']);
});
