// A search box must end up showing the results for what was typed last. explore() finds the race in one that does not.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { explore } from 'http-sparring';
import { catchError, mergeMap, of, Subject, switchMap, timeout } from 'rxjs';
import { fromFetch } from 'rxjs/fetch';

/** The code under test: emits the results to display for each typed text. `flatten` is mergeMap or switchMap. */
function createResultStream(typed$, origin, flatten) {
  const parseJson = (response) => response.json();
  const fetchResults = (text) =>
    fromFetch(`${origin}/search?q=${text}`, { selector: parseJson }).pipe(
      timeout(10_000),
      catchError(() => of({ text, error: 'Search is not available.' })),
    );
  return typed$.pipe(flatten(fetchResults));
}

const createLatestResultTest = (flatten) => async (server) => {
  server.route('GET /search', ({ query }) => ({ json: { text: query.get('q'), hits: [] } }));
  const typed$ = new Subject();
  let displayedResult;
  const completion = createResultStream(typed$, server.origin, flatten).forEach(
    (result) => (displayedResult = result),
  );

  typed$.next('ca');
  await sleep(1000); // This takes no real time.
  typed$.next('cat');
  typed$.complete();
  await completion;

  assert.equal(displayedResult.text, 'cat');
};

test('with mergeMap, a slow answer replaces a newer one', () =>
  assert.rejects(explore(createLatestResultTest(mergeMap)), { only: 'GET /search#1=late-request' }));

test('with switchMap, the latest result is displayed under every disturbance', async () => {
  assert.deepEqual(await explore(createLatestResultTest(switchMap)), { runs: 21, missed: 0 });
});
