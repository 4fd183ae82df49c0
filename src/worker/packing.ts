// Converts settings and commands to values that a structured clone can copy, and back.
import { types } from 'node:util';
import type { EngineCommand, RouteSpec } from '../model/commands.ts';
import { hasAsymmetricMatcher, type Matcher } from '../model/pattern/pattern.ts';
import type { StreamContent } from '../model/reply/content.ts';
import type { Mount } from '../model/reply/mount.ts';
import type { CheckedReply, Content } from '../model/reply/response-spec.ts';
import type { EngineSettings } from '../model/settings.ts';
import { isPlainObject } from '../model/values.ts';
import { type PackedFunction, packFunction, unpackFunction } from './inline-function.ts';
import { wrapAsBuffer } from './messages.ts';

/** Converts, in one direction, the values that a structured clone cannot copy unchanged. */
export interface ValueConverter {
  convertFunction(name: string, value: object): unknown;
  convertBytes(value: Buffer): Buffer;
  /** Called for a sequence that is not an array. */
  convertStream(content: StreamContent): StreamContent;
}

/** Packs values for the worker. Throws on a stream, unless the caller overrides `convertStream`. */
export const PACK_CONVERTER: ValueConverter = {
  convertFunction: packFunction,
  convertBytes: (value) => value,
  convertStream() {
    throw new TypeError(
      'With forked, a stream, iterator, Observable or Response cannot be copied to the worker thread. Pass an ' +
        'array, or a handler that creates it in the worker: () => ({ body: … }). To feed it from the test, use intercept().',
    );
  },
};

/** Unpacks values in the worker. */
export const UNPACK_CONVERTER: ValueConverter = {
  convertFunction: (_name, value) => unpackFunction(value as PackedFunction),
  convertBytes: wrapAsBuffer,
  convertStream: (content) => content,
};

/** Returns a copy of `settings` with `converter` applied to its functions, bytes and streams. */
export function convertSettings(settings: EngineSettings, converter: ValueConverter): EngineSettings {
  const { handler, directory, fallback, catchAll } = settings;
  return {
    ...settings,
    handler:
      handler === undefined || typeof handler === 'string'
        ? handler
        : convertTypedFunction('handler', handler, converter),
    directory: directory && convertMount(directory, converter),
    fallback: fallback && convertReply(fallback, converter),
    catchAll: catchAll && convertReply(catchAll, converter),
  };
}

/** Returns `command` with `converter` applied to its functions, bytes and streams. */
export function convertCommand(command: EngineCommand, converter: ValueConverter): EngineCommand {
  if (command.type === 'answer')
    return { ...command, reply: command.reply && convertReply(command.reply, converter) };
  if (command.type === 'add-disturbance')
    return { ...command, route: convertRoute(command.route, converter) };
  if (command.type !== 'add-route') return command;
  const answers = command.route.answers.map(({ source, isEarly }) => ({
    source:
      'spec' in source
        ? convertReply(source, converter)
        : convertTypedFunction("a route's handler", source, converter),
    isEarly,
  }));
  return { ...command, route: convertRoute({ ...command.route, answers }, converter) };
}

function convertRoute<Item>(route: RouteSpec<Item>, converter: ValueConverter): RouteSpec<Item> {
  return { ...route, matcher: convertMatcher(route.matcher, converter), callSite: route.callSite.toString() };
}

/** Throws if the pattern cannot be copied to the worker. */
export function checkMatcherCopyable(matcher: Matcher): void {
  convertMatcher(matcher, PACK_CONVERTER);
}

function convertMatcher(matcher: Matcher, converter: ValueConverter): Matcher {
  if (!matcher.isExpensive) return matcher;
  if (hasAsymmetricMatcher(matcher)) {
    throw new TypeError(
      `With forked, a matcher object such as expect.any() cannot be copied to the worker thread, but the pattern ${matcher.label} ` +
        'has one. Use a RegExp or where, or a function instead, or pass the pattern to nextRequest(), which runs on the thread of the test.',
    );
  }
  const parts = (['query', 'headers', 'json', 'form', 'where'] as const).map((part): [string, unknown] => [
    part,
    convertNestedFunctions(
      part === 'where' ? "a pattern's where" : `a function in a pattern's ${part}`,
      matcher[part],
      converter,
    ),
  ]);
  return { ...matcher, ...Object.fromEntries(parts) };
}

/**
 * Converts each function nested in `value`. A plain object also counts as a function: a compiled pattern stores the
 * user's objects as Maps, so it can only be a `PackedFunction`.
 */
function convertNestedFunctions(name: string, value: unknown, converter: ValueConverter): unknown {
  const convertMember = (member: unknown): unknown => convertNestedFunctions(name, member, converter);
  if (types.isMap(value)) return new Map([...value].map(([key, member]) => [key, convertMember(member)]));
  if (Array.isArray(value)) return value.map(convertMember);
  return typeof value === 'function' || isPlainObject(value) ? converter.convertFunction(name, value) : value;
}

function convertTypedFunction<Value extends object>(
  name: string,
  value: Value,
  converter: ValueConverter,
): Value {
  return converter.convertFunction(name, value) as Value;
}

function convertReply({ spec, steps }: CheckedReply, converter: ValueConverter): CheckedReply {
  return { spec: { ...spec, content: convertContent(spec.content, converter) }, steps };
}

function convertContent(content: Content, converter: ValueConverter): Content {
  if ('bytes' in content) return { ...content, bytes: converter.convertBytes(content.bytes) };
  if ('mount' in content) return { ...content, mount: convertMount(content.mount, converter) };
  if ('items' in content) return Array.isArray(content.items) ? content : converter.convertStream(content);
  if (!('run' in content) || content.run === 'echo') return content;
  return { ...content, run: convertTypedFunction(content.kind, content.run, converter) } as Content;
}

function convertMount(mount: Mount<CheckedReply>, converter: ValueConverter): Mount<CheckedReply> {
  const { listing, errorPages } = mount;
  return {
    ...mount,
    listing: listing && {
      ...listing,
      filter: listing.filter && convertTypedFunction('listing.filter', listing.filter, converter),
    },
    errorPages: new Map([...errorPages].map(([status, page]) => [status, convertReply(page, converter)])),
  };
}
