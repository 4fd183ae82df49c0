// How to make each client trust the server, with certificate verification enabled.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { promisify } from 'node:util';
import axios from 'axios';
import got from 'got';
import { withServer } from 'http-sparring';
import { Agent, request } from 'undici';

test('fetch, or any client that you cannot configure, trusts the server with trust: true', () =>
  withServer({ https: { trust: true } }, async (server) => {
    const response = await fetch(server.url('/repeat/2/x'));
    assert.equal(await response.text(), 'xx');
    assert.equal(server.requests[0].connection.tls.protocol, 'TLSv1.3');
  }));

test('node:https trusts the server with the ca option', () =>
  withServer({ https: true }, async (server) => {
    const [response] = await once(https.get(server.url('/repeat/2/x'), { ca: server.tls.ca }), 'response');
    assert.equal(await text(response), 'xx');
  }));

test('undici trusts the server with connect.ca', () =>
  withServer({ https: true }, async (server) => {
    const dispatcher = new Agent({ connect: { ca: server.tls.ca } });
    const { body } = await request(server.url('/repeat/2/x'), { dispatcher });
    assert.equal(await body.text(), 'xx');
  }));

test('axios trusts the server with an httpsAgent', () =>
  withServer({ https: true }, async (server) => {
    const httpsAgent = new https.Agent({ ca: server.tls.ca });
    const { data } = await axios.get(server.url('/repeat/2/x'), { httpsAgent });
    assert.equal(data, 'xx');
  }));

test('got trusts the server with https.certificateAuthority', () =>
  withServer({ https: true }, async (server) => {
    const { body } = await got(server.url('/repeat/2/x'), { https: { certificateAuthority: server.tls.ca } });
    assert.equal(body, 'xx');
  }));

test('a child process trusts the server with server.tls.env', () =>
  withServer({ https: true }, async (server) => {
    const script = `fetch('${server.url('/repeat/2/x')}').then((r) => r.text()).then(console.log)`;
    const env = { ...process.env, ...server.tls.env };
    const { stdout } = await promisify(execFile)(process.execPath, ['-e', script], { env });
    assert.equal(stdout, 'xx\n');
  }));
