import assert from 'node:assert/strict';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import core from 'jasmine-core';

const { jasmine } = core;

async function getStatusWithMatcher(server, matcher, value) {
  const route = server.route({ json: { value: matcher } }, 'ok');
  const { status } = await fetch(server.url('/it'), { method: 'POST', body: JSON.stringify({ value }) });
  route.remove();
  return status;
}

test('Jasmine matchers that do not depend on the Jasmine runtime work in a pattern', () =>
  withServer({}, async (server) => {
    for (const [matcher, matchingValue, mismatchingValue] of [
      [jasmine.any(Number), 1, '1'],
      [jasmine.anything(), 0, null],
      [jasmine.stringMatching(/^a/), 'ab', 'ba'],
    ]) {
      assert.equal(await getStatusWithMatcher(server, matcher, matchingValue), 200);
      assert.equal(await getStatusWithMatcher(server, matcher, mismatchingValue), 404);
    }
  }));

test('Jasmine matchers that depend on the Jasmine runtime cause an error that suggests an alternative', () =>
  withServer({}, async (server) => {
    for (const [matcher, value] of [
      [jasmine.objectContaining({ id: 1 }), { id: 1 }],
      [jasmine.arrayContaining([1]), [1]],
    ]) {
      assert.equal(await getStatusWithMatcher(server, matcher, value), 500);
      assert.match(server.takeErrors()[0].message, /matcher of Jasmine's.*or a function/);
    }
  }));
