// Which values count as credentials, and what replaces them.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import * as fc from 'fast-check';
import {
  redactArguments,
  redactData,
  redactField,
  redactHead,
  redactText,
} from '../../src/model/redaction.ts';

const TOKEN = 'tok_4eC39HqLyjWDarjtT1';
const JWT = 'eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiIxIn0.c2lnbmF0dXJl';
const TOKEN_PLACEHOLDER = redactField('token', TOKEN);
const PASSWORD_PLACEHOLDER = redactField('password', 'hunter2');

/** `<T>` is replaced with the token, and `<P>` with the password. */
const TEMPLATES = [
  'GET /me?page=2&access_token=<T>&x=1',
  'GET /me?key=<T>, 200, completed',
  'Nothing here answers GET /cb?state=1&code=<T>.',
  '/file?X-Amz-Signature=<T>',
  'user%5Bpassword%5D=<P>&remember=1',
  'client_secret=<P>',
  'GET http://ada:<P>@shop.test/',
  'https://<T>@git.test/repo',
  'http://x-access-token:<P>@git.test/repo',
  '/login?next=/cb?token=<T>',
  '/login?next=https%3A%2F%2Fa.test%2F%3Fapi_key%3D<T>',
  '/graphql?variables=%7B%22password%22%3A%22<P>%22%7D',
  '{"user":{"password" : "<P>"},"refreshToken":"<T>"}',
  '{"tokens":["<T>", "<T>"]}',
  String.raw`"{\"password\":\"<P>\",\"n\":1}"`,
  "{ 'x-api-key': '<T>', password: '<P>' }",
  '{"password":"<P>',
  'Unknown header x-api-key: <T>',
  'cookie: theme=dark; sid=<T>',
  'expected Bearer <T>.',
  '--b\r\nContent-Disposition: form-data; name="password"\r\nContent-Type: text/plain\r\n\r\n<P>\r\n--b--',
];

const fillTemplate = (template, token, password) =>
  template.replaceAll('<T>', token).replaceAll('<P>', password);

test('a credential in text has the same placeholder in every syntax, and the rest is unchanged', () => {
  for (const template of TEMPLATES) {
    const expected = fillTemplate(template, TOKEN_PLACEHOLDER, PASSWORD_PLACEHOLDER);
    assert.equal(redactText(fillTemplate(template, TOKEN, 'hunter2')), expected);
    assert.equal(redactText(expected), expected);
  }
  assert.equal(redactText('password=hunter%32'), `password=${PASSWORD_PLACEHOLDER}`);
  assert.match(redactText(String.raw`{"password":"a\"b\\","n":1}`), /^{"password":"REDACTED-\w+","n":1}$/);
  assert.match(redactText('{"password":1234,"n":1}'), /^{"password":"REDACTED-\w+","n":1}$/);
  assert.match(redactText(`/verify/${JWT}/now`), /^\/verify\/REDACTED-\w{8}\/now$/);
  assert.match(redactText(`got Basic ${btoa('ada:hunter2')}`), /^got Basic REDACTED-\w\w$/);
});

test('a value that is not a credential is unchanged', () => {
  const id = '3f2b8c1e-9d4a-4f6b-8a1c-5e7d9b0a2c4e';
  for (const text of [
    `/orders/${id}/commits/9fceb02d0ae598e95dc970b74767f19372d61af8?id=${id}`,
    `/list?cursor=${TOKEN}&pageToken=${TOKEN}&next_token=${TOKEN}&continuation-token=${TOKEN}&page[token]=${TOKEN}`,
    `{"idempotency_key":"${id}","key":"${id}","code":"${id}","public_key":"${TOKEN}","session_id":"${id}"}`,
    '/s3?key=uploads/2027/report-1.pdf&token=fifteen-chars-x&grant_type=password&reset_password=true',
    '{"password":null,"max_tokens":100,"auth":"https://login.shop.test/oauth","password":{"min":8}}',
    'Invalid password: too short. Basic authentication failed for ada@shop.test at http://auth:8080/realms/shop/login',
    'Bearer realm="http-sparring"',
    "{ authorization: StringContaining { sample: 'x' } }",
  ])
    assert.equal(redactText(text), text);
  for (const name of [
    'Idempotency-Key',
    'Sec-WebSocket-Key',
    'X-Request-Id',
    'If-None-Match',
    'Mcp-Session-Id',
  ])
    assert.equal(redactField(`headers.${name}`, id), id);
  assert.equal(redactField('headers.authorization', 'Bearer test'), 'Bearer test');
});

test('a header keeps its scheme, and a cookie its name and attributes', () => {
  for (const [name, template] of [
    ['Authorization', 'token <T>'],
    ['Authorization', '<T>'],
    ['Proxy-Authorization', 'Bearer <T>'],
    ['X-Goog-Api-Key', '<T>'],
    ['Ocp-Apim-Subscription-Key', '<T>'],
    ['Cookie', 'theme=dark; a="<T>"; password=<P>'],
    ['Set-Cookie', 'a=<T>; Expires=Thu, 01 Jan 2099 00:00:00 GMT'],
    ['Referer', 'https://a.test/?token=<T>'],
  ]) {
    const [value, expected] = [
      fillTemplate(template, TOKEN, 'hunter2'),
      fillTemplate(template, TOKEN_PLACEHOLDER, PASSWORD_PLACEHOLDER),
    ];
    assert.equal(redactField(`headers.${name}`, value), expected);
    assert.equal(
      redactHead(`GET / HTTP/1.1\r\n${name}:${value}\r\n\r\n`),
      `GET / HTTP/1.1\r\n${name}:${expected}\r\n\r\n`,
    );
  }
  assert.match(
    redactField('headers.authorization', 'Digest username="a", response="1"'),
    /^Digest REDACTED-\w{8}$/,
  );
});

test('a command line keeps its flags', () => {
  const template = 'curl -u ada:<P> --password <P> --token=<T> {url}';
  assert.deepEqual(
    redactArguments(fillTemplate(template, TOKEN, 'hunter2').split(' ')),
    fillTemplate(template, TOKEN_PLACEHOLDER, PASSWORD_PLACEHOLDER).split(' '),
  );
});

test('placeholders never change, because snapshots are committed', () => {
  assert.deepEqual([TOKEN_PLACEHOLDER, PASSWORD_PLACEHOLDER], ['REDACTED-de869cf2', 'REDACTED-f5']);
});

test('different tokens have different placeholders, but many passwords share one', () => {
  const countPlaceholders = (createValue) =>
    new Set(Array.from({ length: 5000 }, (_, index) => createValue(index))).size;
  assert.equal(
    countPlaceholders((index) => redactField('token', `${TOKEN}${index}`)),
    5000,
  );
  assert.equal(
    countPlaceholders((index) => redactField('password', `passwordpassword${index}`)),
    256,
  );
  const longUser = 'a.user.with.a.long.address@shop.test';
  assert.equal(
    countPlaceholders((index) => redactField('authorization', `Basic ${btoa(`${longUser}:${index}`)}`)),
    256,
  );
});

test('redactData() returns a redacted copy, at any depth and with any key', () => {
  const text = `{"__proto__":{"password":"hunter2"},"api":{"key":"${TOKEN}"},"token":{"value":"${TOKEN}"},"n":[1,null]}`;
  const data = JSON.parse(text);
  const expected = text.replaceAll(TOKEN, TOKEN_PLACEHOLDER).replace('hunter2', PASSWORD_PLACEHOLDER);
  assert.equal(JSON.stringify(redactData(data)), expected);
  assert.equal(JSON.stringify(data), text);

  let nested = redactData(JSON.parse(`${'['.repeat(20_000)}{"password":"hunter2"}${']'.repeat(20_000)}`));
  while (Array.isArray(nested)) nested = nested[0];
  assert.deepEqual(nested, { password: PASSWORD_PLACEHOLDER });
});

test('any password is completely redacted in a form and in JSON', () => {
  const property = fc.property(fc.string({ minLength: 1, unit: 'grapheme-ascii' }), (password) => {
    const placeholder = redactField('password', password);
    for (const encode of [
      (value) => new URLSearchParams({ a: '1', password: value, b: '2' }).toString(),
      (value) => JSON.stringify({ a: 1, password: value, b: 2 }),
      (value) => JSON.stringify({ payload: JSON.stringify({ password: value, b: 2 }) }),
    ])
      assert.equal(redactText(encode(password)), encode(placeholder));
  });
  fc.assert(property, { seed: Number(process.env.SEED ?? 1), numRuns: 500 });
});
