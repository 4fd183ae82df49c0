import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { startAudit } from '../command.ts';

describe('the arguments of audit', { concurrency: 2 }, () => {
  test('--help lists the scenarios', async () => {
    const { code, stdout } = await startAudit('--help');
    assert.equal(code, 0);
    assert.match(stdout, /^ {2}sweeps +sweep-length, sweep-chunked$/m);
  });

  for (const [args, message] of [
    [[], /Give the command to audit after --/],
    [['curl', '-s', '{url}'], /Put -- before 'curl'/],
    [['--', 'curl'], /needs \{url\}/],
    [['--jsno', '--', 'curl', '{url}'], /Unknown flag '--jsno'/],
    [['--json=1', '--', 'curl', '{url}'], /--json takes no value/],
    [['--only', '--', 'curl', '{url}'], /--only needs a value/],
    [['--deadline', '5', '--', 'curl', '{url}'], /--deadline needs a unit/],
    [['--deadline', '0s', '--', 'curl', '{url}'], /--deadline must be above 0/],
    [
      ['--skip', 'stall', '--', 'curl', '{url}'],
      /Unknown scenario 'stall' in --skip\. Did you mean stalls\?/,
    ],
    [['--', './no-such-program', '{url}'], /Cannot run '.\/no-such-program': there is no such program/],
    [['--', 'package.json/x', '{url}'], /Cannot run 'package.json\/x': there is no such program/],
    [['--', 'x'.repeat(300), '{url}'], /Cannot run 'x+'/],
  ]) {
    test(`prints a one-line error and exits with 2 for: ${args.join(' ').slice(0, 60)}`, async () => {
      const { code, stdout, stderr } = await startAudit(...args);
      assert.deepEqual([code, stdout], [2, '']);
      assert.match(stderr, message);
      assert.match(stderr, /^.*\n$/);
    });
  }
});
