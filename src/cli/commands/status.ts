import type { Command } from 'commander';
import { count, print, printJson } from '../../base/terminal.js';
import type { RoleNode } from '../../guard/roles.js';
import type { ManagerName } from '../../install/manager.js';
import { type HookStatus, type RegistryStatus, statusOf } from '../../tasks/status.js';
import { jsonOption, managerOption, repeated } from '../options.js';
import { SIGNATURES_PROMISE } from '../promise.js';

function timeLeft(expires: string): string {
  const hours = (Date.parse(expires) - Date.now()) / 3_600_000;
  if (hours <= 0) return 'expired';
  return `${hours >= 48 ? count(Math.floor(hours / 24), 'day') : hours >= 2 ? count(Math.floor(hours), 'hour') : count(Math.floor(hours * 60), 'minute')} left`;
}

function roleLines(role: RoleNode, head: string, margin: string): string[] {
  const keys = role.keys.map(({ keyid, scheme }) => `${keyid.slice(0, 8)} ${scheme ?? 'missing'}`).join(', ');
  const facts = [
    role.bins === undefined ? role.name : `${count(role.bins, 'hashed bin')}, first ${role.name}`,
    role.version !== undefined && `v${role.version}`,
    `${role.threshold} of ${role.keys.length} (${keys})`,
    role.expires !== undefined && timeLeft(role.expires),
    role.paths?.join(' '),
    role.terminating && 'terminating',
    role.error && `${role.error.code}: ${role.error.message} ${role.error.hint ?? ''}`,
  ];
  const children = role.children.flatMap((child, i) =>
    i === role.children.length - 1
      ? roleLines(child, `${margin}└─ `, `${margin}   `)
      : roleLines(child, `${margin}├─ `, `${margin}│  `),
  );
  return [head + facts.filter(Boolean).join('  '), ...children];
}

function signatureLines({ metadataUrl, signaturesUrl, keys }: NonNullable<RegistryStatus['npmSignatures']>): string[] {
  return [
    `  trust      npm's signatures${signaturesUrl === undefined ? '' : `, asked of ${signaturesUrl}`}; keys from ${metadataUrl}`,
    ...keys.map(({ id, end }) => `  npm key    ${id}${end === undefined ? '' : `, for versions before ${end}`}`),
  ];
}

function registryLines({ url, covers, rootFile, pinned, npmSignatures, root, roles, error }: RegistryStatus): string[] {
  const names = covers?.map((name) => (name === '*' ? 'the default registry' : name)).join(', ');
  const behind = root && roles?.version !== undefined && roles.version > root.version;
  return [
    url + (names ? `  covers ${names}` : ''),
    ...(npmSignatures ? signatureLines(npmSignatures) : []),
    `  root file  ${rootFile ?? 'none; downloaded and held against the pin'}`,
    ...(root
      ? [`  pin        ${pinned ? '' : 'none; the root is '}version ${root.version}, sha256:${root.sha256}`]
      : []),
    ...(behind
      ? [`             The registry is at root ${roles.version}; "tufguard protect --update" moves there.`]
      : []),
    ...(roles ? roleLines(roles, '  ', '  ') : []),
    ...(npmSignatures ? SIGNATURES_PROMISE : []),
    ...(error
      ? [`${error.code}: ${error.message}`, ...error.details, error.hint ?? ''].map((line) => `  ${line}`)
      : []),
    '',
  ];
}

function hookLines({ manager, hooked, current, shims, fixes }: HookStatus): string[] {
  const state = !hooked
    ? 'not hooked'
    : current
      ? 'hooked, and the hook is current'
      : 'hooked, but the hook differs from this tufguard';
  return [
    `${manager}: ${state}${shims === undefined ? '' : `; shims ${shims ? 'active' : 'not active'}`}`,
    ...fixes.map((fix) => `  ${fix}`),
  ];
}

async function run(flags: {
  manager?: ManagerName;
  offline?: boolean;
  skip?: string[];
  json?: boolean;
}): Promise<void> {
  const status = await statusOf(process.cwd(), flags);
  if (!status.ok) process.exitCode = 1;
  if (flags.json) return printJson(status);
  if (status.registries.length === 0)
    print('No registry that this project uses has a root. Run "tufguard protect <registry-url> --root <file>".');
  print(
    ...status.registries.flatMap(registryLines),
    ...(status.minimumAge === undefined ? [] : [`minimumAge: ${status.minimumAge}`]),
    ...status.managers.flatMap(hookLines),
    ...status.warnings.map((warning) => `warning: ${warning}`),
  );
}

export function register(program: Command): void {
  program
    .command('status')
    .description('show what this project trusts, and whether its manager is hooked')
    .option('--skip <glob>', 'leave out these folders, in which nobody installs; repeatable', repeated)
    .option('--offline', 'use cached metadata, until it expires')
    .addOption(managerOption())
    .addOption(jsonOption())
    .action(run);
}
