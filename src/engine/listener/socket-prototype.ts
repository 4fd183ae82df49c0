// Apps test `req.socket instanceof TLSSocket`, but the members of Node's socket classes need an OS handle. So an
// in-memory socket gets a prototype that inherits from such a class, and shadows every member of it.
import { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { loadModule } from '../../platform/load.ts';

const prototypeCache = new Map<object, object>();

/**
 * Makes `socket` an instance of `net.Socket`, and of `TLSSocket` if `isSecure`. The prototype is cached, so every
 * `socket` must be of the same class.
 */
export function setSocketPrototype(socket: Duplex, isSecure: boolean): void {
  const nativePrototype = isSecure ? loadModule('node:tls').TLSSocket.prototype : Socket.prototype;
  const prototype =
    prototypeCache.get(nativePrototype) ??
    createMaskingPrototype(nativePrototype, Object.getPrototypeOf(socket) as object);
  prototypeCache.set(nativePrototype, prototype);
  Object.setPrototypeOf(socket, prototype);
}

function createMaskingPrototype(nativePrototype: object, ownPrototype: object): object {
  const maskingPrototype = Object.create(nativePrototype) as object;
  const ownChain = getPrototypeChain(ownPrototype);
  const subclassPrototypes = [...ownChain, ...getPrototypeChain(nativePrototype)].filter(
    (prototype) => prototype instanceof Duplex,
  );
  for (const key of subclassPrototypes.flatMap((prototype) => Reflect.ownKeys(prototype))) {
    const owner = ownChain.find((prototype) => Object.hasOwn(prototype, key));
    const descriptor = owner && Object.getOwnPropertyDescriptor(owner, key);
    Object.defineProperty(
      maskingPrototype,
      key,
      descriptor ?? { value: undefined, writable: true, configurable: true },
    );
  }
  return maskingPrototype;
}

function getPrototypeChain(prototype: object | null): object[] {
  return prototype
    ? [prototype, ...getPrototypeChain(Object.getPrototypeOf(prototype) as object | null)]
    : [];
}
