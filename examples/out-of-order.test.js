// Hold two requests and answer the later one first, as a slow network would.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import axios from 'axios';
import { serve } from 'http-sparring';
import { firstValueFrom } from 'rxjs';

/** The code under test: a search box that shows the results of the latest query. */
function createSearchBox(getJson) {
  let latestUrl;
  return {
    displayedResults: [],
    async search(url) {
      latestUrl = url;
      const results = await getJson(url);
      if (url === latestUrl) this.displayedResults = results;
    },
  };
}

const clients = {
  fetch: async (url) => (await fetch(url)).json(),
  axios: async (url) => (await axios.get(url)).data,
};

for (const [name, getJson] of Object.entries(clients)) {
  test(`a late answer does not replace a newer one, with ${name}`, async (t) => {
    const server = await serve();
    t.after(() => server.close());
    const interceptSearch = (q) => firstValueFrom(server.intercept({ path: '/search', query: { q } }));
    const interceptions = Promise.all([interceptSearch('ca'), interceptSearch('cat')]);
    const box = createSearchBox(getJson);

    const olderSearch = box.search(server.url('/search?q=ca'));
    const newerSearch = box.search(server.url('/search?q=cat'));
    const [older, newer] = await interceptions;
    await newer.reply({ json: ['cat'] });
    await newerSearch;
    await older.reply({ json: ['cab', 'car', 'cat'] });
    await olderSearch;

    assert.deepEqual(box.displayedResults, ['cat']);
  });
}
