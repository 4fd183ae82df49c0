// The suite of real clients, under node:test. test/runners/virtual-time.runners.ts runs it under Vitest and Jest.
import { afterEach, beforeEach, describe, test } from 'node:test';
import { defineClientTests } from './suite/clients.js';
import { defineTimeoutTests } from './suite/timeouts.js';
import { TIMEOUT_TABLES } from './tables.ts';

const runner = {
  afterEach,
  beforeEach,
  describe,
  test: (name, body) => test(name, { timeout: 25_000 }, body),
};

defineTimeoutTests(runner, TIMEOUT_TABLES);
defineClientTests(runner);
