// Adds CA certificates to the default trust store of this process's clients. Certificate verification stays enabled.
import { loadModule } from '../../platform/load.ts';
import { describeNonNodeRuntime, isRuntime } from '../../platform/native.ts';
import { addCaToDenoFetch } from './deno.ts';
import { addCaToNewContexts } from './root-certs-patch.ts';

const trustedCertificates = new Map<string, { referenceCount: number; installation: DisposableStack }>();

/**
 * Makes this process's clients trust the PEM certificate `ca`, and returns a function that reverts this. Calls are
 * reference-counted, so each caller must call that function exactly once.
 */
export function addTrustedCertificate(ca: string): () => void {
  const entry = trustedCertificates.get(ca) ?? { referenceCount: 0, installation: installCertificate(ca) };
  trustedCertificates.set(ca, entry);
  entry.referenceCount++;
  return () => {
    if (--entry.referenceCount > 0) return;
    trustedCertificates.delete(ca);
    entry.installation.dispose();
  };
}

function installCertificate(ca: string): DisposableStack {
  const installation = new DisposableStack();
  installation.defer(describeNonNodeRuntime() ? addCaToDefaultList(ca) : addCaToNewContexts(ca));
  if (isRuntime('deno')) installation.defer(addCaToDenoFetch(ca));
  return installation;
}

/**
 * Adds `ca` to the default CA list, and returns a function that removes it. Used on Bun and Deno, whose clients bypass
 * Node's native TLS contexts.
 */
function addCaToDefaultList(ca: string): () => void {
  const tls = loadModule('node:tls');
  const stripWhitespace = (pem: string): string => pem.replace(/\s/g, '');
  const strippedCa = stripWhitespace(ca);
  const defaultCertificates = tls.getCACertificates();
  if (defaultCertificates.some((pem) => stripWhitespace(pem) === strippedCa)) return () => undefined;
  tls.setDefaultCACertificates([...defaultCertificates, ca]);
  // The test may have changed the list in the meantime, so remove only `ca`.
  return () =>
    tls.setDefaultCACertificates(
      tls.getCACertificates().filter((pem) => stripWhitespace(pem) !== strippedCa),
    );
}
