/** Keeps what `protect` commits out of the way of a project's other tools, and says where it cannot. */
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { globSync } from 'tinyglobby';
import { dict } from '../base/data.js';
import { readData, readText } from '../base/text.js';
import { isLibrary } from '../install/copy-guard.js';
import type { ManagerName } from '../install/manager.js';
import { lacksRecord } from '../managers/npm/extension-record.js';
import { EXTENSION } from '../managers/npm/extension.js';
import { isStrict } from '../managers/npm/npmrc-settings.js';
import { hasDependabot, renovateConfigs } from '../project/bots.js';
import { getJson, setJson } from '../project/edit-json.js';
import type { Edits } from '../project/edit.js';
import { HOOK_DIR, NO_LINT, RC_FILES } from '../project/places.js';
import { formatterNotes, setFormatterSettings } from './formatters.js';
import { ignoredByGit } from './git.js';

const SETTINGS = {
  // Prettier takes every JSON file to have the pragma, unless it reads it as JavaScript.
  '.pki/.prettierrc': '{ "requirePragma": true, "parser": "babel" }\n',
  // ESLint 10 looks for this beside each file. Earlier versions go by the files' first comment.
  [`${HOOK_DIR}/eslint.config.mjs`]: `${NO_LINT}\nexport default [{ ignores: ['**/*'] }];\n`,
  // Node 24 parses the package.json nearest to a file that requires another, and fails on one in a Windows code page.
  [`${HOOK_DIR}/package.json`]: '{}\n',
  '.pki/.npmignore': '*\n',
};

const UNPACKED = '!.pki/**';

const reachesHook = (files: unknown): boolean =>
  Array.isArray(files) && files.some((pattern) => /^(\.?\/)?(\*|\.?$)/.test(String(pattern)));

/** Under Bun, a wildcard in `files` outranks .npmignore. */
function withoutHookInFiles(manifest: string, present: boolean): string {
  const files = getJson(manifest, ['files']);
  if (!Array.isArray(files)) return manifest;
  const at = files.indexOf(UNPACKED);
  if (present && reachesHook(files)) return at < 0 ? setJson(manifest, ['files', files.length], UNPACKED) : manifest;
  return at < 0 ? manifest : setJson(manifest, ['files', at], undefined);
}

export function setToolSettings(edits: Edits, dir: string, present: boolean): void {
  for (const [file, settings] of Object.entries(SETTINGS)) {
    // An application may be packed to be deployed, and then needs its hook.
    const isWanted = present && (file !== '.pki/.npmignore' || isLibrary(dir));
    edits.text(join(dir, file), (text) => (text !== '' && text !== settings ? text : isWanted ? settings : ''));
  }
  edits.text(join(dir, 'package.json'), (text) => withoutHookInFiles(text, present && isLibrary(dir)));
  setFormatterSettings(edits, dir, present);
}

/** The files beside the manifest and the lockfile that route names, hold policy or load a hook. */
const CONFIG_FILES: Record<ManagerName, string[]> = {
  npm: ['.npmrc', '.npm-extension.mjs', '.npm-extension.cjs'],
  pnpm: ['.npmrc', 'pnpm-workspace.yaml', '.pnpmfile.cjs', '.pnpmfile.mjs'],
  yarn: ['.npmrc', '.yarnrc', '.yarnrc.yml'],
  bun: ['.npmrc', 'bunfig.toml'],
  deno: ['.npmrc'],
  composer: [],
};

const INSTALLS = /^\s*RUN\b.*\b((npm|pnpm|yarn|bun|deno|composer)\b.*\s(install|i|ci|fetch)\b|yarn\s*($|--|&&))/im;
const COPIES_ALL = /^\s*(COPY|ADD)\s+(--(?!from)\S+\s+)*\.\/?\s/im;

/** Whether each stage of a Dockerfile that installs has the whole project by then. */
function copiesAllFirst(dockerfile: string): boolean {
  const stages = dockerfile.replace(/\\\r?\n/g, ' ').split(/^\s*FROM\s/im);
  const before = stages.filter((stage) => INSTALLS.test(stage)).map((stage) => stage.slice(0, stage.search(INSTALLS)));
  return before.length > 0 && before.every((steps) => COPIES_ALL.test(steps));
}

function dockerNotes(dir: string, manager: ManagerName): string[] {
  const patterns = ['**/{Dockerfile,Containerfile}{,.*}', '**/*.{Dockerfile,dockerfile}'];
  const ignore = ['**/{node_modules,vendor}/**', '**/*.dockerignore'];
  const dockerfiles = globSync(patterns, { cwd: dir, deep: 3, ignore, followSymbolicLinks: false }).sort();
  const needy = dockerfiles.filter((file) => {
    const text = readText(join(dir, file)) ?? '';
    return !text.includes('.pki') && !copiesAllFirst(text);
  });
  const present = (files: string[]): string[] => files.filter((file) => existsSync(join(dir, file)));
  const files = present([...CONFIG_FILES[manager], ...RC_FILES]);
  const ignored = readText(join(dir, '.dockerignore')) ?? '';
  const isIgnored = /^(\*\*\/|\/)?(\.?\*{1,2}|\.pki\/?)\s*$/m.test(ignored) && !/^!.*\.pki/m.test(ignored);
  const steps = [
    `In ${needy.join(' and ')}, put this before the install:`,
    ...present(['.pki', ...(manager === 'composer' ? ['tuf'] : [])]).map((folder) => `  COPY ${folder} ${folder}`),
    ...(files.length > 0 ? [`  COPY ${files.join(' ')} ./`] : []),
    ...(['npm', 'bun', 'deno'].includes(manager)
      ? [`and start it as "node ${HOOK_DIR}/guard.cjs ${manager} ...".`]
      : []),
  ];
  return [
    ...(needy.length > 0 ? steps : []),
    ...(dockerfiles.length > 0 && isIgnored
      ? [`Add ${['.pki', ...files].map((file) => `!${file}`).join(', ')} to .dockerignore.`]
      : []),
  ];
}

/** Yarn 1 lets nothing exclude what `files` matches. */
function packNotes(dir: string): string[] {
  const isClassic = existsSync(join(dir, HOOK_DIR, 'yarn-classic.cjs'));
  return isClassic && isLibrary(dir) && reachesHook(dict(readData(join(dir, 'package.json'))).files)
    ? [
        'Yarn 1 packs whatever a wildcard in "files" matches, also in .pki/. Name your folders there, or publish with npm.',
      ]
    : [];
}

/** Before version 10, ESLint hands even a disabled file to a parser that wants it in a tsconfig.json. */
function eslintNotes(dir: string): string[] {
  return readdirSync(dir)
    .filter((file) => /^eslint\.config\.[cm]?[jt]s$/.test(file))
    .filter((file) => /^(?![^]*\.pki)[^]*\bproject(Service)?\s*:/.test(readText(join(dir, file)) ?? ''))
    .map((file) => `With ESLint 9, add { ignores: [".pki/"] } to ${file}, since it lints with type information.`);
}

/** npm holds even a run that only writes the lockfile to `engines`. The bots skip our `engine-strict`, but no other. */
function strictWarnings(dir: string): string[] {
  if (!isStrict(dir) || !/^engine-strict\s*=\s*true\s*$/m.test(readText(join(dir, '.npmrc')) ?? '')) return [];
  const bots = [
    ...(renovateConfigs(dir).every((text) => text.includes('npmrc')) ? [] : ['Renovate']),
    ...(hasDependabot(dir) ? ['Dependabot'] : []),
  ];
  return bots.map(
    (bot) =>
      `--strict stops ${bot}'s npm. Run "tufguard protect --update". If engine-strict=true in .npmrc is your own, make its value \${PATH}.`,
  );
}

const RECORD_WARNING = `package-lock.json has lost the digest of ${EXTENSION}, as happens when a bot runs npm 10 or 11, so npm 12's plain "npm ci" fails. Use "tufguard npm ci", or run "tufguard protect --update".`;

export const botWarnings = (dir: string): string[] => [
  ...strictWarnings(dir),
  ...(lacksRecord(dir) ? [RECORD_WARNING] : []),
];

/** Many projects ignore .npmrc, or every name with a dot. One that ignores its lockfile means to. */
export function gitWarnings(dir: string, changed: readonly string[]): string[] {
  const needed = changed.filter((file) => !/\block\b[^/]*$/.test(file) && existsSync(join(dir, file)));
  const ignored = [...new Set(ignoredByGit(dir, needed).map((file) => file.replace(/^\.pki\/.*/, '.pki')))];
  if (ignored.length === 0) return [];
  const tokens = ignored.some((file) => /\.(npm|yarn)rc|bunfig/.test(file))
    ? 'Move any token to your home folder. '
    : '';
  return [
    `warning: Git ignores files that teammates and CI need. ${tokens}Run "git add --force ${ignored.join(' ')}".`,
  ];
}

/** What the user has to do by hand, once the hook is in place. */
export function notesOnTools(dir: string, manager: ManagerName): string[] {
  return [
    ...dockerNotes(dir, manager),
    ...packNotes(dir),
    ...eslintNotes(dir),
    ...formatterNotes(dir, manager),
    ...botWarnings(dir),
  ];
}
