import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { FULL_MATRIX } from './matrix.ts';

export const MODES = [
  { mode: 'in-process', forked: false },
  { mode: 'forked', forked: true },
];

/**
 * Defines two tests that call `body(server, t, forked)`: one with an in-process server, and one with a forked server.
 * The optional `options` are those of `serve`, plus `skip` and `redundantWhenForked` of `testEachMode`.
 */
export function testInBothModes(name, options, body?) {
  if (typeof options === 'function') return testInBothModes(name, {}, options);
  const { skip, redundantWhenForked, ...serverOptions } = options;
  testEachMode(name, { skip, redundantWhenForked }, (forked, t) =>
    withServer(createServerOptions(serverOptions, forked), (server) => body(server, t, forked)),
  );
}

/** Returns the options of `serve` for one mode, with a separate copy of `state`. */
export function createServerOptions(options, forked) {
  return { ...options, state: structuredClone(options.state), forked };
}

/**
 * Defines two tests that call `body(forked, t)`, and start their own servers. The optional `options` are those of
 * `test`.
 * Starting a worker costs more than most tests. So a test that is repeated for each client or protocol sets
 * `redundantWhenForked` on most repeats, which then run forked only with `FULL_MATRIX=1`.
 */
export function testEachMode(name, options, body?) {
  if (typeof options === 'function') return testEachMode(name, {}, options);
  const { redundantWhenForked, ...testOptions } = options;
  for (const { mode, forked } of MODES) {
    if (forked && redundantWhenForked && !FULL_MATRIX) continue;
    test(`${name} [${mode}]`, testOptions, (t) => body(forked, t));
  }
}
