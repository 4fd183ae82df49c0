// Makes Node's clients trust additional CA certificates, by wrapping the native `SecureContext.prototype.addRootCerts`.
//
// The documented `tls.setDefaultCACertificates` parses every root again on each call, and discards OpenSSL's store
// under `--use-openssl-ca`. Node calls `addRootCerts` for exactly those contexts that have no `ca` option, and
// `addCACert` then extends a copy of the default store that belongs to that context. Neither method is documented, so
// test/tls/trust.test.ts fails if Node changes them.
import { loadModule } from '../../platform/load.ts';
import { getProcessSingleton } from '../../platform/native.ts';

interface NativeSecureContext {
  addRootCerts: (this: NativeSecureContext) => void;
  addCACert(pem: string): void;
}

/** Shared by all copies of this package, so that they wrap `addRootCerts` only once. */
const state = getProcessSingleton('trust', { isPatched: false, authorities: [] as string[] });

/** Adds the PEM certificate `ca` to each new context that has no `ca` option, until the returned function is called. */
export function addCaToNewContexts(ca: string): () => void {
  if (!state.isPatched) patchAddRootCerts();
  state.authorities.push(ca);
  return () => void state.authorities.splice(state.authorities.indexOf(ca), 1);
}

/**
 * Permanently wraps `addRootCerts` so that it also adds `state.authorities`. The wrapper has no effect while that list
 * is empty.
 */
function patchAddRootCerts(): void {
  const prototype = Object.getPrototypeOf(
    loadModule('node:tls').createSecureContext({ ca: [] }).context,
  ) as NativeSecureContext;
  const { addRootCerts } = prototype;
  prototype.addRootCerts = function () {
    addRootCerts.call(this);
    for (const ca of state.authorities) this.addCACert(ca);
  };
  state.isPatched = true;
}
