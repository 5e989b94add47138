import { own } from '../../base/data.js';
import { chainOf } from '../../project/certified-root.js';
import { identify } from '../../signing/public-key.js';
import { canonicalJson } from '../../tuf/canonical.js';
import { digestOf } from '../../tuf/hashes.js';
import { type Root, type Targets, TOP_LEVEL_ROLES } from '../../tuf/metadata.js';
import type { Authority } from '../../tuf/trust.js';
import { authoritiesOf } from '../roles/authority.js';
import { layoutOf, ownerOf } from '../roles/layout.js';
import type { SigningRequest } from './signing-request.js';

/** A key is shown by its own hash, as `key list` shows it: the id that metadata gives it could be anything. */
function keyFacts(label: string, { keyids, keys, threshold }: Omit<Authority, 'name'>): string[] {
  const shown = keyids.map((keyid) => {
    const key = own(keys, keyid);
    return `${label}: key ${key ? `${identify(key).keyid} (${key.scheme})` : `${keyid} (not listed)`}`;
  });
  return [`${label}: threshold ${threshold}`, ...shown];
}

/** What a file grants and signs, a line each, so that two versions can be compared as sets. */
function factsOf(signed: Root | Targets): string[] {
  if (signed._type === 'root') {
    const authorities = authoritiesOf(signed);
    const certificates = authorities.root.keyids.flatMap((keyid) => {
      const chain = chainOf(signed, keyid);
      return chain === undefined ? [] : `role root: certificates of ${keyid}, sha256:${digestOf('sha256', chain)}`;
    });
    return [...TOP_LEVEL_ROLES.flatMap((name) => keyFacts(`role ${name}`, authorities[name])), ...certificates];
  }
  const { delegates, bins } = layoutOf(signed.delegations);
  return [
    ...delegates.flatMap((grant, i) => [
      `delegate ${grant.name}: asked as number ${i + 1}${grant.terminating ? ', terminating' : ''}`,
      ...keyFacts(`delegate ${grant.name}`, grant),
      ...(grant.paths ?? []).map((path) => `delegate ${grant.name}: path ${path}`),
    ]),
    ...(bins ? [`bins: ${2 ** bins.bits}`, ...keyFacts('bins', bins)] : []),
    ...Object.entries(signed.targets).map(([path, { length, hashes, custom, 'x-files': files }]) => {
      const digests = Object.entries(hashes).map(([algorithm, hex]) => `${algorithm}:${hex}`);
      if (files !== undefined) digests.push(`files:${JSON.stringify(files)}`);
      return [path, `${length} bytes`, ...digests, ...(custom === undefined ? [] : [JSON.stringify(custom)])].join(
        '  ',
      );
    }),
  ];
}

/** The same for every holder of one request, whatever signatures it has gathered. */
export function fingerprintOf({ roles }: SigningRequest): string {
  return digestOf(
    'sha256',
    roles.map(({ name, signed }) => `${name} ${digestOf('sha256', canonicalJson(signed))}`).join(),
  );
}

/** What signing would change, for a person to read. A root is always shown in full. */
export function describeRequest({ roles }: SigningRequest, previous: SigningRequest['previous']): string[] {
  return [...new Set(roles.map(({ name }) => ownerOf(name)))].flatMap((owner) => {
    const files = roles.filter(({ name }) => ownerOf(name) === owner);
    const main = files.find(({ name }) => name === owner)?.signed;
    const isRewritten = (name: string): boolean => files.some((file) => file.name === name);
    const old = own(previous, owner);
    const binCount = (signed?: Root | Targets): number | undefined =>
      signed?._type === 'targets' ? layoutOf(signed.delegations).bins?.bits : undefined;
    const resized = main !== undefined && binCount(main) !== binCount(old);
    const replaced = Object.entries(previous).filter(
      ([name]) => ownerOf(name) === owner && (resized || isRewritten(name)),
    );
    const before = new Set(replaced.flatMap(([, signed]) => factsOf(signed)));
    const after = new Set(files.flatMap(({ signed }) => factsOf(signed)));
    const bins = files.length - (main ? 1 : 0);
    const until = files
      .map(({ signed }) => signed.expires)
      .sort()
      .at(-1);
    const parts = [
      main && `version ${old ? `${old.version} to ` : ''}${main.version}`,
      bins > 0 && `${bins} of its bins`,
    ];
    return [
      `role ${owner}: ${parts.filter(Boolean).join(' and ')}, valid until ${until}`,
      ...[...before].flatMap((fact) => (after.has(fact) ? [] : `  - ${fact}`)),
      ...[...after].flatMap((fact) => (!before.has(fact) ? `  + ${fact}` : owner === 'root' ? `    ${fact}` : [])),
    ];
  });
}
