// Runs the script for Java in docs/cli.md, under both `run` and `audit`.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { test } from 'node:test';
import { spawnCommand } from '../cli/command.ts';
import { getNamedBlock } from '../docs/blocks.ts';
import { createTempDirectory } from '../support/directories.ts';

const JAVA_CLIENT_SOURCE = `
import java.net.URI;
import java.net.http.*;

class Get {
  public static void main(String[] args) throws Exception {
    var url = args.length > 0 ? args[0] : System.getenv("SPARRING_URL") + "repeat/2/x";
    var request = HttpRequest.newBuilder(URI.create(url)).build();
    System.out.write(HttpClient.newHttpClient().send(request, HttpResponse.BodyHandlers.ofByteArray()).body());
    System.out.flush();
  }
}`;

test('Java trusts the server and uses it as its proxy only with with-java.sh', async (t) => {
  const cwd = createTempDirectory(t, {
    'Get.java': JAVA_CLIENT_SOURCE,
    'with-java.sh': getNamedBlock('docs/cli.md', 'with-java.sh'),
    hosts: '',
  });
  execFileSync('javac', ['Get.java'], { cwd });
  // With `jdk.net.hosts.file` set, Java makes no DNS query.
  const javaCommand = ['java', '-Djdk.net.hosts.file=hosts', 'Get'];
  const wrapperCommand = ['sh', 'with-java.sh'];
  const runCommand = (...args) => spawnCommand(t, args, { cwd }).exited;

  assert.match((await runCommand('run', '--https', '--', ...javaCommand)).stderr, /SSLHandshakeException/);
  for (const url of [[], ['https://shop.test/repeat/2/x'], ['http://shop.test/repeat/2/x']]) {
    const { code, stdout, stderr } = await runCommand(
      'run',
      '--https',
      '--',
      ...wrapperCommand,
      ...javaCommand,
      ...url,
    );
    assert.deepEqual([code, stdout], [0, 'xx'], stderr);
  }

  const collectVerdicts = async (...client) => {
    const flags = ['--json', '--deadline', '60s', '--only', 'good-certificate,expired'];
    const { results } = JSON.parse((await runCommand('audit', ...flags, '--', ...client, '{url}')).stdout);
    return ['good-certificate', 'expired'].map(
      (name) => results.find((result) => result.name === name).verdict,
    );
  };
  assert.deepEqual(await collectVerdicts(...javaCommand), ['fail', 'skip']);
  assert.deepEqual(await collectVerdicts(...wrapperCommand, ...javaCommand), ['pass', 'pass']);
});
