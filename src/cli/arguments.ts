// Parses the command line into a subcommand, `serve` options and CLI settings.
import { statSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { suggestSpelling } from '../model/spelling.ts';
import { isPlainObject, formatValue } from '../model/values.ts';
import { type DisturbFlag, type FlagDefinition, FLAGS } from './flags.ts';
import { UsageError } from './usage.ts';

type OptionTree = Record<string, unknown>;

/** Settings that the CLI handles itself, not `serve`. A flag sets one with the `optionPath` `command.KEY`. */
export interface CommandSettings {
  readonly handler?: string;
  readonly setup?: readonly string[];
  readonly disturb?: readonly DisturbFlag[];
  readonly temporary?: boolean;
  readonly https?: boolean;
  readonly http2?: boolean;
  readonly crl?: boolean;
  readonly json?: boolean;
  readonly verbose?: boolean;
  readonly quiet?: boolean;
  readonly help?: boolean;
  readonly version?: boolean;
}

/** A parsed command line. */
export interface Invocation {
  /** The options for `serve`, which validates them. */
  readonly options: Readonly<OptionTree>;
  readonly settings: CommandSettings;
}

/** Parses `[DIRECTORY] [flags]`. Throws a `UsageError` for an invalid flag or combination of flags. */
export function parseArguments(args: readonly string[]): Invocation {
  const optionEntries = FLAGS.map(({ name, shortName, valuePlaceholder }) => {
    const type = valuePlaceholder === undefined ? 'boolean' : 'string';
    return [name, shortName === undefined ? { type } : { type, short: shortName }] as [
      string,
      { type: typeof type },
    ];
  });
  // Use `parseArgs` only to tokenize (`strict: false`), because its errors span several lines and suggest no fix.
  const { tokens } = parseArgs({
    args: [...args],
    options: Object.fromEntries(optionEntries),
    strict: false,
    tokens: true,
  });
  const tree: OptionTree = {};
  const givenFlags = new Set<FlagDefinition>();
  const directories: string[] = [];
  for (const token of tokens) {
    if (token.kind === 'positional') directories.push(token.value);
    if (token.kind !== 'option') continue;
    const flag = getFlag(token.name, token.rawName);
    const text = checkFlagValue(flag, token.value, token.inlineValue);
    checkFlagConflicts(flag, givenFlags.add(flag));
    if (flag.name === 'directory') directories.push(text);
    const rawValue = flag.valuePlaceholder === undefined || text;
    updateOption(tree, flag.optionPath, (previous) =>
      flag.parse ? flag.parse(`--${flag.name}`, text, previous) : rawValue,
    );
  }
  const { command = {}, ...options } = tree;
  const settings = command as CommandSettings;
  if (settings.help || settings.version) return { options, settings };
  checkDirectoryArguments(directories, settings, givenFlags);
  if (directories.length > 0) updateOption(options, 'directory.path', () => directories[0]);
  if (settings.temporary) options.directory ??= true;
  if (options.forward) checkForwardFlags(givenFlags, options.directory !== undefined);
  if (settings.crl) checkCertificateIsGenerated(givenFlags);
  if (settings.https ?? settings.crl) options.https ??= true;
  if (settings.http2) options.http2 ??= true;
  return { options, settings };
}

function getFlag(name: string, rawName: string): FlagDefinition {
  const flag = FLAGS.find((candidate) => candidate.name === name);
  if (flag) return flag;
  const names = FLAGS.map((candidate) => candidate.name);
  // Suggest `--address` for `--host`, which is the bind address in other servers. `suggestSpelling` would return
  // `--hosts`, a certificate flag.
  const suggestion =
    (name === 'host' ? 'address' : suggestSpelling(name, names)) ?? suggestSpelling(`no-${name}`, names);
  throw new UsageError(
    `Unknown flag ${rawName}. ${suggestion ? `Did you mean --${suggestion}?` : 'See --help.'}`,
  );
}

function checkFlagValue(
  { name, valuePlaceholder }: FlagDefinition,
  text: string | undefined,
  isInline: boolean | undefined,
): string {
  if (valuePlaceholder === undefined) {
    if (text !== undefined)
      throw new UsageError(`--${name} takes no value, but was given ${formatValue(text)}.`);
    return '';
  }
  if (!text || (!isInline && /^-[-a-z]/i.test(text))) {
    throw new UsageError(`--${name} needs a value: --${name} ${valuePlaceholder}.`);
  }
  return text;
}

/** Throws if `flag` and another of `givenFlags` have the same `optionPath`, or if one path is nested in the other. */
function checkFlagConflicts(flag: FlagDefinition, givenFlags: ReadonlySet<FlagDefinition>): void {
  const containsOption = (outer: FlagDefinition, inner: FlagDefinition): boolean =>
    `${inner.optionPath}.`.startsWith(`${outer.optionPath}.`);
  const conflictingFlag = [...givenFlags].find(
    (other) => other !== flag && (containsOption(flag, other) || containsOption(other, flag)),
  );
  if (conflictingFlag)
    throw new UsageError(`--${conflictingFlag.name} and --${flag.name} cannot be used together.`);
}

function checkDirectoryArguments(
  directories: readonly string[],
  { temporary }: CommandSettings,
  givenFlags: ReadonlySet<FlagDefinition>,
): void {
  if (directories.length > 1) {
    const hint = 'To run a command, write: http-sparring run [flags] -- COMMAND';
    throw new UsageError(
      `Only one directory can be served, but received ${directories.map(formatValue).join(' and ')}. ${hint}`,
    );
  }
  if (temporary && directories.length > 0)
    throw new UsageError('Give a DIRECTORY or --temp-directory, not both.');
  const dependentFlag = [...givenFlags].find(({ optionPath }) => optionPath.startsWith('directory.'));
  if (dependentFlag && !temporary && directories.length === 0) {
    throw new UsageError(`--${dependentFlag.name} needs a DIRECTORY or --temp-directory.`);
  }
}

function checkForwardFlags(givenFlags: ReadonlySet<FlagDefinition>, hasDirectory: boolean): void {
  const names = [...givenFlags].map(({ name }) => name);
  if (!names.includes('forward'))
    throw new UsageError(`--${names.find((name) => name.startsWith('forward-'))} needs --forward URL.`);
  const conflictingName = names.find((name) => ['handler', 'httpbin', 'fallback'].includes(name));
  if (conflictingName === undefined && !hasDirectory) return;
  throw new UsageError(
    `--forward handles every request that matches no route, so ${conflictingName ? `--${conflictingName}` : 'a DIRECTORY'} would never be used. To answer some requests yourself, add routes with --setup.`,
  );
}

function checkCertificateIsGenerated(givenFlags: ReadonlySet<FlagDefinition>): void {
  const certificateFlag = [...givenFlags].find(({ name }) => name === 'cert' || name === 'pfx');
  if (certificateFlag)
    throw new UsageError(
      `--write-crl needs a generated certificate, so it cannot be used with --${certificateFlag.name}.`,
    );
}

function updateOption(tree: OptionTree, path: string, computeValue: (previous: unknown) => unknown): void {
  const [key = '', ...rest] = path.split('.');
  const previous = tree[key];
  if (rest.length === 0) tree[key] = computeValue(previous);
  else updateOption((tree[key] = isPlainObject(previous) ? previous : {}), rest.join('.'), computeValue);
}

const SUBCOMMANDS = ['serve', 'run', 'audit'] as const;

/** A subcommand's name and its arguments. */
type Subcommand = readonly [name: (typeof SUBCOMMANDS)[number], args: readonly string[]];

/** Splits `args` into the subcommand and its arguments. The default subcommand is `serve`. */
export function splitSubcommand(args: readonly string[]): Subcommand {
  const [first, ...rest] = args;
  if (first === 'run' || first === 'audit') return [first, rest];
  // A directory named `help`, `version` or `serve` takes precedence over that subcommand.
  if (first === undefined || isDirectory(first)) return ['serve', args];
  if (first === 'help') return [SUBCOMMANDS.find((name) => name === rest[0]) ?? 'serve', ['--help']];
  if (first === 'version') return ['serve', ['--version']];
  return ['serve', first === 'serve' ? rest : args];
}

function isDirectory(path: string): boolean {
  try {
    return statSync(path).isDirectory();
  } catch {
    return false;
  }
}
