import nock from 'nock';
import { BODY, PATH } from '../clients/small-request.js';
import { ORIGIN } from './fixed-host.js';

nock.disableNetConnect();

export function startServer() {
  nock(ORIGIN).persist().get(PATH).reply(200, BODY);
  return { origin: ORIGIN, close: () => nock.cleanAll() };
}
