/** `tufguard protect` with npm's signatures: no server, and no change to routing or lockfiles. */
import { memo, own } from '../base/data.js';
import { asTufguardError, type TufguardError, usage } from '../base/errors.js';
import { isVersion, NPM_REGISTRY, registrySpec, scopeOf, splitSpec } from '../base/npm/names.js';
import { pickVersion } from '../base/npm/packument.js';
import { count } from '../base/terminal.js';
import { normalizeRegistry } from '../base/urls.js';
import type { FetchGate } from '../guard/npm/fetch-gate.js';
import { SIGSTORE_ROOT, SIGSTORE_URL } from '../guard/npm/signatures/keys.js';
import { SILENT } from '../guard/report.js';
import { keysOutOfReach } from '../guard/repository.js';
import type { ManagerName } from '../install/manager.js';
import { configSourcesIn, mergeConfig } from '../project/config.js';
import { Edits } from '../project/edit.js';
import { parsePattern } from '../project/pattern.js';
import { findProject, findRootFile, type Project, requireProject } from '../project/project.js';
import type { Rule } from '../project/schema.js';
import { check } from './check.js';
import { addRules, setMinimumAge } from './config-edits.js';
import { MANAGERS, requireManagers } from './managers.js';
import { finish, protect, type Protected, type ProtectOptions } from './protect.js';

export interface SignatureOptions extends ProtectOptions {
  readonly signaturesUrl?: string;
}

const DEFAULT_AGE = '3d';
const MOST_LISTED = 20;
const PROBES = 3;

function gateOf(project: Project, manager: ManagerName): FetchGate {
  const { gate } = MANAGERS[manager].view(project, { output: SILENT });
  if (gate) return gate;
  throw usage(
    "npm's signatures cover only JavaScript packages.",
    'For Composer, name a signed repository: "tufguard protect <url> --root <file>".',
  );
}

/** A mirror that only this user has set stays out of the project's files: it is held to the same signatures anyway. */
function chooseRoute(
  dir: string,
  manager: ManagerName,
  url: string | undefined,
): { registry: string; covers: string[] } {
  const { committed, effective } = gateOf({ dir, config: {}, sources: [], rootDirs: [] }, manager).router.routing;
  const { repositories = {} } = mergeConfig(configSourcesIn(dir));
  const known = Object.keys(repositories).find((other) => repositories[other]?.npmSignatures);
  const registry = normalizeRegistry(url ?? known ?? committed.default ?? NPM_REGISTRY);
  const routed = Object.entries({ default: NPM_REGISTRY, ...committed, ...effective })
    .filter(([, other]) => URL.canParse(other) && normalizeRegistry(other) === registry)
    .map(([scope]) => (scope === 'default' ? '*' : scope));
  const covers = url === undefined || routed.length === 0 ? ['*'] : routed;
  return { registry, covers: own(repositories, registry)?.covers ?? covers };
}

/** Without a lockfile, a few of the project's dependencies show whether the registry serves signatures. */
async function probe(gate: FetchGate): Promise<{ signed: number; errors: TufguardError[] }> {
  const declared = gate.declarations();
  const wanted = declared
    .flatMap(({ name, spec, kind }) => (kind === 'dependency' && registrySpec(name, spec)) || [])
    .filter(({ name }) => !declared.some((other) => other.name === name && other.kind === 'workspace'))
    .filter(({ name }) => gate.router.route(name).source?.signsIndexes === false)
    .sort((a, b) => Number(a.name.startsWith('@')) - Number(b.name.startsWith('@')));
  const result = { signed: 0, errors: [] as TufguardError[] };
  const ask = async ({ name, range }: { name: string; range: string }): Promise<void> => {
    const index = await gate.index(name);
    const version = index && pickVersion(index, range);
    if (version === undefined) return;
    const refused = (error: unknown): void =>
      void result.errors.push(asTufguardError(error).about(`${name}@${version}`));
    if (await gate.admit({ name, version }).catch(refused)) result.signed++;
  };
  await Promise.all(wanted.slice(0, PROBES).map(ask));
  return result;
}

function listed(lines: readonly string[]): string[] {
  const more =
    lines.length > MOST_LISTED ? [`and ${lines.length - MOST_LISTED} more, which "tufguard check" lists`] : [];
  return [...lines.slice(0, MOST_LISTED), ...more].map((line) => `  ${line}`);
}

function unsignedNotes(gate: FetchGate, ids: readonly string[], signed: number): string[] {
  if (ids.length === 0) return [];
  const patterns = new Map<string, string[]>();
  for (const id of ids) {
    const [name] = splitSpec(id);
    memo(patterns, scopeOf(name) === undefined ? name : `${scopeOf(name)}/*`, () => []).push(id);
  }
  const lines = [...patterns].sort().map(([pattern, covered]) => {
    const rule = `the policy rule ${JSON.stringify({ pattern, action: 'allow' })}`;
    const scope = scopeOf(pattern);
    const signing = scope === undefined ? '' : `, or "tufguard protect <its registry> --scope ${scope}"`;
    return `${covered.slice(0, 3).join(', ')}${covered.length > 3 ? ', …' : ''}: ${rule}${signing}`;
  });
  const host = gate.router.route(splitSpec(ids[0] ?? '')[0]).attestedAt;
  const stripping = [
    `warning: ${host} served no npm signatures, so installs will be refused. If it is a mirror that strips them, run`,
    `  tufguard protect --signatures-url ${NPM_REGISTRY}`,
    '  That sets "signaturesUrl". Cover private packages first, as below: every other name is sent there.',
  ];
  return [
    ...(signed === 0 ? stripping : []),
    `npm did not sign ${count(ids.length, 'package')}, which installs will refuse. What is private can be covered by:`,
    ...listed(lines),
  ];
}

/** Asks now what the first install would. Returns what to tell the user, and the locked versions that are too young. */
async function survey(dir: string, manager: ManagerName): Promise<{ notes: string[]; young: string[] }> {
  const gate = gateOf(requireProject(dir), manager);
  try {
    await Promise.all(gate.router.scopes().flatMap((scope) => gate.router.routeScope(scope).source?.warmUp() ?? []));
    const { problems, verified } = await check({
      cwd: dir,
      manager: requireManagers(dir).includes(manager) ? undefined : manager,
    });
    const locked = problems.map(({ error }) => error).filter(({ code }) => code !== 'LOCKFILE_MISSING');
    const probed = verified + locked.length === 0 ? await probe(gate) : { signed: 0, errors: [] };
    const errors = [...locked, ...probed.errors];
    const subjects = (code: string): string[] => [
      ...new Set(errors.flatMap((error) => (error.code === code && error.subject) || [])),
    ];
    const young = subjects('TOO_YOUNG').sort();
    const others = errors.filter(({ code }) => !['UNSIGNED', 'TOO_YOUNG'].includes(code));
    const notes = [
      ...unsignedNotes(gate, subjects('UNSIGNED'), verified + probed.signed + young.length + others.length),
      ...(others.length > 0 ? ['warning: installs will also refuse these:'] : []),
      ...listed([...new Set(others.map(({ code, message }) => `${message} (${code})`))]),
    ];
    return { notes, young };
  } catch (cause) {
    const { message, hint = '' } = asTufguardError(cause);
    return { notes: [`warning: the project's packages could not be checked. ${message} ${hint}`], young: [] };
  } finally {
    await gate.guard.close();
  }
}

function exceptionFor(id: string): Rule {
  const [name, version = ''] = splitSpec(id);
  // A Composer branch, or a version of four parts, is no range.
  return { pattern: isVersion(version) && typeof parsePattern(id) !== 'string' ? id : name, minimumAge: '0' };
}

export async function protectWithSignatures(
  dir: string,
  url: string | undefined,
  options: SignatureOptions,
): Promise<Protected> {
  const managers = requireManagers(dir, options.manager);
  const manager = managers.find((name) => name !== 'composer') ?? managers[0];
  const { registry, covers } = chooseRoute(dir, manager, url);
  const before = mergeConfig(configSourcesIn(dir));
  const known = own(before.repositories, registry);
  const metadataUrl = normalizeRegistry(options.metadataUrl ?? known?.metadataUrl ?? SIGSTORE_URL);
  const project = findProject(dir);
  const hasRoot =
    options.root ??
    options.pin ??
    options.rootKey ??
    options.rootCa ??
    options.tofu ??
    (project && findRootFile(project, registry));
  const shipped = { pin: SIGSTORE_ROOT.hashes.sha256, rootVersion: SIGSTORE_ROOT.version };
  const entry = {
    npmSignatures: true,
    signaturesUrl: options.signaturesUrl && normalizeRegistry(options.signaturesUrl),
    covers: options.scope ? [...options.scope] : covers,
  };
  const result = await protect(
    dir,
    registry,
    { ...options, ...(hasRoot ? {} : shipped), manager, metadataUrl },
    entry,
  ).catch((error) => Promise.reject(keysOutOfReach(metadataUrl, error) ?? (error as Error)));

  const files = new Set(result.files);
  const notes = [...result.notes];
  const change = (plan: (edits: Edits) => void): void => {
    const edits = new Edits();
    plan(edits);
    for (const file of finish(edits, dir).files) files.add(file);
  };
  const setsAge = before.minimumAge === undefined && !known;
  if (setsAge) change((edits) => setMinimumAge(edits, dir, registry, DEFAULT_AGE));
  const surveyed = await survey(dir, manager);
  if (setsAge)
    notes.push(`Set minimumAge to ${DEFAULT_AGE}: a version is not used until it has been public for that long.`);
  if (surveyed.young.length > 0) {
    if (setsAge) change((edits) => addRules(edits, dir, registry, surveyed.young.map(exceptionFor)));
    notes.push(
      setsAge
        ? 'These locked versions are younger, so each has an exception in "policy". Remove those later:'
        : 'warning: installs will refuse these locked versions until they reach minimumAge:',
      ...listed(surveyed.young),
    );
  }
  return { ...result, files: [...files].sort(), notes: [...notes, ...surveyed.notes] };
}
