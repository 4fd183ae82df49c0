// The tests of an API client: GitHub's Octokit, with its plugin for retries. The routes are the assertions, since a
// strict server fails the test if the client sends anything else, or leaves an answer unused.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Octokit } from '@octokit/core';
import { retry } from '@octokit/plugin-retry';
import { serve } from 'http-sparring';

async function createServerAndClient(t) {
  const server = await serve({ strict: true });
  t.after(server.close);
  const options = { baseUrl: server.origin, auth: 'secret', retry: { retryAfterBaseValue: 1 } };
  return { server, octokit: new (Octokit.plugin(retry))(options) };
}

test('parameters are sent in the path and the body, and the token in the Authorization header', async (t) => {
  const { server, octokit } = await createServerAndClient(t);
  server.route(
    {
      method: 'POST',
      path: '/repos/ada/engine/issues',
      headers: { authorization: 'token secret', 'user-agent': /^octokit/ },
      json: { title: 'Off by one', labels: ['bug'] },
    },
    { status: 201, json: { number: 7 } },
  );

  const issue = { owner: 'ada', repo: 'engine', title: 'Off by one', labels: ['bug'] };
  assert.equal((await octokit.request('POST /repos/{owner}/{repo}/issues', issue)).data.number, 7);
});

test('a 503 and a connection reset are retried', async (t) => {
  const { server, octokit } = await createServerAndClient(t);
  const resetReply = { fault: { at: 'head', effect: 'reset' } };
  server.route('GET /search/issues?q=is:open', [{ status: 503 }, resetReply, { json: { total_count: 2 } }]);

  assert.equal((await octokit.request('GET /search/issues', { q: 'is:open' })).data.total_count, 2);
});

test('a 422 is not retried', async (t) => {
  const { server, octokit } = await createServerAndClient(t);
  server.route('POST /user/repos', { status: 422, json: { message: 'Name is taken' } }, { times: 1 });

  await assert.rejects(octokit.request('POST /user/repos', { name: 'engine' }), /Name is taken/);
});

test('two GraphQL queries to one path are routed by their JSON bodies', async (t) => {
  const { server, octokit } = await createServerAndClient(t);
  server.route(
    { path: '/graphql', json: { query: /viewer/ } },
    { json: { data: { viewer: { login: 'ada' } } } },
  );
  server.route(
    { path: '/graphql', json: { variables: { login: 'ada' } } },
    { json: { data: { user: { id: 1 } } } },
  );

  const { viewer } = await octokit.graphql('{ viewer { login } }');
  const { user } = await octokit.graphql('query ($login: String!) { user(login: $login) { id } }', viewer);
  assert.equal(user.id, 1);
});
