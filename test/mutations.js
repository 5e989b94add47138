// Shows that the tests notice a missing security check: removes each check below in a temporary copy, runs the tests
// named for it, and fails unless they fail. Usage: npm run build && node test/mutations.js [part of a file or name]
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { transformSync } from 'esbuild';
import { run, succeeded, tempDir, TOP } from './support/process.js';

/** `[test file, pattern of test names, variables]` */
const of = (file) => (name) => [`test/${file}.test.js`, name];
const [signatures, update, delegations, spoilings] = ['signatures', 'update', 'delegations', 'spoilings'].map((name) =>
  of(`tuf/${name}`),
);
const [http, credentials, repository] = ['http', 'credentials', 'repository'].map((name) => of(`net/${name}`));
const [roots, config, decisions] = ['roots', 'config', 'decisions'].map((name) => of(`project/${name}`));
const [source, edges, provenance] = ['source', 'edges', 'provenance'].map((name) => of(`signatures/${name}`));
const fields = of('guard/lockfile-fields');
const pnpmStore = of('managers/pnpm-store.slow');
const npmSetup = of('managers/npm-setup');
const [npmLate, npmSources] = ['late', 'sources'].map((name) => of(`managers/npm-${name}.slow`));
const [drupal, honest, vendor, composerLock] = ['drupal.slow', 'honest.slow', 'tree.slow', 'lock'].map((name) =>
  of(`composer/${name}`),
);
const [cache, limits] = ['cache', 'limits.slow'].map((name) => of(`faults/${name}`));
const [tree, verdicts, receipts] = ['tree-gate', 'verdicts', 'receipts'].map((name) => of(`guard/${name}`));
const model = (id, ...steps) => [
  ...of('model/model.slow')('whatever happens|seed'),
  { MODEL_PLAN: JSON.stringify({ id, layout: 'transitive', setting: 'none', steps }) },
];
const records = of('composer/records.slow');
const oldVendor = of('composer/old-tree.slow');
const rootCa = of('project/root-ca.slow');

// By source file: what is checked, the code that does it, what replaces that code, and the tests that must notice.
// Whitespace in the code does not matter.
// prettier-ignore
const CHECKS = {
  'tuf/trust': [
    ['threshold', 'signers < authority.threshold', 'signers < 1', spoilings('below-threshold')],
    ['signature', 'key?.verify(message, sig)', 'key', spoilings('wrong-signatures')],
    ['authorised key', 'authority.keyids.includes(keyid)', 'true', signatures('another role')],
    ['distinct keys', 'signers.set(key.identity,', 'signers.set(keyid,', signatures('counts once')],
    ['old root threshold', "checkSignatures(envelope, authorityOf(current, 'root'));", '', update('old threshold')],
    ['new root threshold', 'return trustFirstRoot(envelope);', 'return envelope.signed;', update('old threshold')],
    ['root version', "checkVersion('root', envelope.signed, current.version + 1);", '', spoilings('versionOffset":1')],
    ['timestamp signatures', "checkSignatures(envelope, authorityOf(root, 'timestamp'))", 'envelope.signed', spoilings('foreign-key')],
    ['timestamp rollback', "checkNoRollback('timestamp', previous.version, next.version);", '', update('earlier timestamp')],
    ['equal timestamp', 'if (next.version === previous.version) return previous;', '', update('same version is ignored')],
    ['snapshot rollback', "checkNoRollback('snapshot',", "void ('snapshot',", update('earlier snapshot')],
    ['snapshot signatures', "checkSignatures(envelope, authorityOf(root, 'snapshot'))", 'envelope.signed', spoilings('foreign-key')],
    ['snapshot version', "checkVersion('snapshot',", "void ('snapshot',", spoilings('versionOffset":1')],
    ['role rollback', "if (file !== 'root.json')", 'if (false)', update('lower or drop')],
    ['dropped role', 'offered !== undefined && offered >= seen', 'offered === undefined || offered >= seen', update('lower or drop')],
    ['reset only after rotation', 'return roles.some(', 'return true || roles.some(', update('fast-forward')],
    ['reset after rotation', "['timestamp', 'snapshot'] as const", "['timestamp'] as const", update('fast-forward')],
    ['listed hashes', 'if (matches(bytes, listed)) return;', 'return;', spoilings('no-signatures" in place')],
    ['unlisted role', 'if (listed) return listed;', 'return listed ?? { version: 1 };', delegations('does not list')],
    ['expiry', 'now.getTime() < Date.parse', 'now.getTime() <= Date.parse', update('expired since')],
  ],
  'tuf/client': [
    ['first root', "trust.trustFirstRoot(parseMetadata('root', rootBytes, 'The trusted root'))", "parseMetadata('root', rootBytes, '').signed", update('first root')],
    ['root expiry', "this.#checkFresh('root', root);", '', spoilings('expired')],
    ['timestamp expiry', "this.#checkFresh('timestamp', timestamp);", '', spoilings('expired')],
    ['offline expiry', "this.#checkFresh('timestamp', previous);", '', update('offline')],
    ['snapshot expiry', "this.#checkFresh('snapshot', snapshot);", '', spoilings('expired')],
    ['stored snapshot expiry', "this.#checkFresh('snapshot', previous.signed);", '', update('expired since')],
    ['role expiry', 'this.#checkFresh(name, signed);', '', spoilings('expired')],
    ['role signatures', 'trust.checkSignatures(roleFile.envelope, authority)', 'roleFile.envelope.signed', spoilings('foreign-key')],
    ['role version', 'trust.checkVersion(name, envelope.signed, listed.version);', '', spoilings('versionOffset":1')],
    ['stored snapshot signatures', "trust.checkSignatures(parse(bytes), trust.authorityOf(root, 'snapshot'))", 'parse(bytes).signed', update('cannot add trust')],
    ['stored snapshot hashes', 'current: matches(bytes, listed)', 'current: true', update('listed by hash')],
    ['stored role hashes', 'trust.checkListedBytes(name, bytes, listed);', '', update('listed by hash')],
    ['store only what is trusted', 'return { envelope: parse(bytes), keep:', 'store?.write(name, 1, bytes); return { envelope: parse(bytes), keep:', update('nothing refused')],
    ['forget before the root is stored', "store?.forget('timestamp');", "store?.write('root', version, bytes); store?.forget('timestamp');", cache('fast-forward')],
    ['root walk ends only when missing', '.catch(undefinedIfMissing)', '.catch(() => undefined)', repository('root walk')],
    ['each delegator', 'memo(this.#delegated, parent,', 'memo(this.#delegated, null,', delegations('each delegator')],
    ['terminating', 'if (terminating >= 0)', 'if (false)', delegations('terminating')],
    ['nested terminating', 'pending.length = 0;', '', delegations('terminating')],
    ['order', 'children.reverse()', 'children', delegations('come first')],
    ['cycles', 'visited.add(name);', '', delegations('cycle')],
    ['own targets', 'own(role.signed.targets, path)', 'role.signed.targets[path]', delegations('not targets')],
    ['one time', 'trust.checkFresh(role, signed, this.#now)', 'trust.checkFresh(role, signed, new Date())', update('read once')],
    ['roles per lookup', '++visits > LIMITS.rolesPerLookup', 'false', limits('one lookup')],
    ['root rotations', '++downloads > LIMITS.rootRotations', '++downloads < 0', limits('rotations')],
    ['role size', 'length > LIMITS.metadataBytes', 'false', limits('signed length')],
    ['role name in a URL', 'encodeURIComponent(role)', 'role', repository('encoded once')],
  ],
  'tuf/delegations': [
    ['paths', 'pathMatches(pattern, path, matching))', 'true)', delegations('every delegation above')],
    ['segments', 'globs.length === segments.length &&', '', delegations('path patterns')],
    ['hash prefixes', 'hash.startsWith(prefix)', 'true', delegations('hash prefix')],
  ],
  'tuf/parse': [
    ['type', 'signed._type === type', 'true', spoilings('wrong-type')],
    ['threshold of 1', 'isInteger(role.threshold, 1)', 'true', signatures('below 1')],
    ['repeated signature', '!keyids.has(keyid)', 'true', signatures('repeated signature')],
    ['empty hashes', 'digests.length > 0 &&', '', update('shape')],
    ['reserved role names', '!taken.has(name)', 'true', update('shape')],
    ['date', 'isDate(signed.expires)', 'true', update('shape')],
    ['signature count', 'signatures.length <= LIMITS.signatures', 'true', limits('signatures and nesting')],
    ['nesting before parsing', '++depth > LIMITS.nesting + 1', 'false', limits('brackets')],
    ['value count', '++values > LIMITS.jsonValues', 'false', limits('empty objects')],
  ],
  'tuf/keys': [
    ['small order', 'point.isSmallOrder()', 'false', signatures('weak or misplaced')],
    ['cofactor', 'point.clearCofactor()', 'point', signatures('one identity')],
    ['curve', 'jwk.crv !== crv', 'false', signatures('weak or misplaced')],
    ['RSA size', 'modulusLength < 2048', 'false', signatures('weak or misplaced')],
    ['key type', '!scheme?.keytypes.includes(key.keytype)', '!scheme', signatures('weak or misplaced')],
  ],
  'tuf/canonical': [
    ['nesting', 'depth > LIMITS.nesting', 'false', limits('signatures and nesting')],
    ['lone surrogates', '!value.isWellFormed()', 'false', signatures('canonical')],
    ['code point order', 'byCodePoint(a, b));', '(a < b ? -1 : 1));', signatures('canonical')],
  ],
  'tuf/hashes': [
    ['length', 'length === this.length &&', '', repository('every signed hash')],
    ['every hash', 'received.every(', 'received.some(', repository('every signed hash')],
    ['known algorithm', 'ALGORITHMS.includes(algorithm)', 'true', repository('every signed hash')],
  ],
  'net/http': [
    ['credentials stay on their origin', 'if (url.origin !== first.origin) credentials = undefined;', '', credentials('follow a redirect')],
    ["a registry's credentials", 'registry?.origin === first.origin', 'registry', credentials('outside its registry')],
    ['CA by path', '`${url.origin} ${hostSettings(this.settings, url).prefix}`', 'url.origin', credentials('share a CA')],
    ['missing means 403 or 404', 'status === 403 || status === 404', 'status >= 400', repository('root walk')],
    ['redirect count', 'hop <= LIMITS.redirects', 'hop <= 99', http('redirects')],
    ['redirect scheme', "next?.protocol !== 'https:' && next?.protocol !== 'http:'", '!next', http('redirects')],
    ['no secret in a message', 'statusError(redact(url.href),', 'statusError(url.href,', credentials('no error shows')],
    ['offline', 'if (this.settings.offline)', 'if (false)', http('offline')],
  ],
  'net/body': [
    ['size', 'total > maxBytes', 'false', http('decoded bytes')],
    ['trickle', 'held + total - atLastTick < LIMITS.stallBytes', 'held + total === atLastTick', http('trickles')],
  ],
  'net/settings': [
    ['prefix ends at a slash', ".replace(/\\/*$/, '/'))", ')', credentials('below their prefix')],
    ['NO_PROXY ends at a dot', 'endsWith(`.${host}`)', 'endsWith(host)', credentials('NO_PROXY takes')],
  ],
  'project/certificates': [
    ['code signing', '!leaf.keyUsage?.includes(CODE_SIGNING)', 'false', rootCa('a chain must lead')],
    ['host', 'isNamed ? undefined', 'true ? undefined', rootCa('a chain must lead')],
    ['dates', '!(now.getTime() <= Date.parse(validTo))', 'false', rootCa('a chain must lead')],
    ["issuer's signature", '&& certificate.verify(issuer.publicKey)', '', rootCa('a chain must lead')],
    ['issuer is a CA', '!issuer.ca', 'false', rootCa('a chain must lead')],
  ],
  'project/certified-root': [
    ['certified key', '!(key && certifies(chain[0], key))', 'false', rootCa('protect pins|stranger')],
    ['certified keys signed', 'validSigners(envelope, role).map', 'role.keyids.map', rootCa('protect pins|stranger')],
  ],
  'server/owner-claims': [['owner of a job', 'Object.entries(claims).some(namesOwner)', 'true', of('server/npm-protocol')('name an owner')]],
  'project/pins': [
    ['self-signed root', 'trustFirstRoot(envelope);', '', roots('was edited')],
    ['pinned hashes', '{ length: pin.length, hashes }', '{ length: pin.length }', roots('RFC 8785')],
    ['pinned length', '{ length: pin.length, hashes }', '{ hashes }', roots('RFC 8785')],
    ['pinned version', '(pin.version ?? root.envelope.signed.version) === root.envelope.signed.version &&', '', roots('RFC 8785')],
    ['every pinned key', '.length === wanted.size', '.length > 0', roots('key ids')],
    ['key id is a hash', 'isHashOf(keyid, own(keys, keyid))', 'true', roots('key ids')],
  ],
  'project/schema': [['a pin pins something', 'Boolean(hashes?.sha256 ?? hashes?.sha512 ?? keyids)', 'true', config('a pin')]],
  'project/project': [['broken folder of roots', 'if (broken === undefined)', 'if (true)', roots('cannot be opened')]],
  'project/places': [['top of the repository', "existsSync(join(dir, '.git'))", 'false', roots('nearest root')]],
  'project/cache': [
    ['linked files', '| constants.O_NOFOLLOW', '', cache('a link')],
    ['linked folders', 'unlinkSync(folder);', ';', cache('a link')],
    ['role names', "digestOf('sha256', role).slice(0, 32)", 'role', delegations('no role name')],
    ['newer versions stay', 'if (older < version)', 'if (older !== version)', cache('never go backwards')],
  ],
  'project/cache-dir': [['private folder', '|| stat.mode & 0o077', '', cache('nobody else')]],
  'guard/repository': [
    ['pin', 'if (pin) checkPin(root, pin);', '', roots('root file and pin')],
    ['cached target', 'cached && matches(cached, target)', 'cached', cache('cut short')],
    ['cache key', '`${this.url} ${pinOf(root).hashes.sha256}`', 'this.url', roots('one starting root')],
    ['target size', 'checkSize(target, kind);', '', limits('signed length')],
  ],
  'guard/verified-file': [
    ['content', 'if (!received) return spool;', 'return spool;', repository('corrupt')],
    ['signed length bounds a download', 'check.length + chunk.length > (target.length ?? Infinity)', 'check.length > 1e7', repository('signed length')],
  ],
  'guard/guard': [
    ['minimum age', '!this.isOldEnough(name, version, time)', 'false', source('minimumAge')],
    ['provenance', 'if (rule.provenance)', 'if (false)', provenance('must verify')],
    ['listed without a root', '!root && findRootFile(project, url) === undefined', 'false', roots('root file and pin')],
    ['deny', "if (action === 'deny')", 'if (false)', decisions('policy denies')],
    ['repository rule', 'normalizeRegistry(repository) === source', 'true', decisions('policy denies')],
    ['unprotected: deny', "pattern !== undefined || setting === 'deny'", 'pattern !== undefined', decisions('policy denies')],
    ['verify rule without a root', "pattern !== undefined || setting === 'deny'", "setting === 'deny'", decisions('policy denies')],
    ['expiry when strict', "this.level === 'permissive' ?", 'true ?', decisions('below strict')],
    ['refusal blocks', "if (this.level === 'audit') return unverified();", 'return unverified();', decisions('same metadata')],
  ],
  'guard/signing': [['unsigned version', '?? Promise.reject(unsigned(id, repository.url))', '', decisions('signed version')]],
  'guard/policy': [['strictest rule', "['deny', 'verify', 'allow']", "['allow', 'verify', 'deny']", decisions('policy denies')]],
  'guard/requirements': [
    ['signers', 'missing.length > 0', 'false', decisions('signedBy')],
    ['same bytes', 'sameBytes(target, other) &&', '', decisions('signedBy')],
    ['each digest', 'Object.entries(target.hashes).every(agrees)', 'Object.entries(target.hashes).some(agrees)', decisions('signedBy')],
    ['impostor', '&& !isImpostor(other)', '', decisions('signedBy')],
    ['conditions', 'if (reason)', 'if (false)', decisions('conditions')],
    ['attestation', "if (!signed) throw refusal('ATTESTATION_MISSING',", "if (!signed) continue; void ('',", decisions('conditions')],
  ],
  'lockfiles/npm-v1': [
    ['source in from', '!integrity && isSource(from)', 'false', npmLate('a version 1 lockfile')],
    ['v1: a link with a source', '|| isDisguised', '', npmLate('a version 1 lockfile')],
    ['v1: an unlisted target', 'PLACE.test(target)', 'false', npmLate('a version 1 lockfile')],
    ['v1: listed twice', 'location in packages', 'false', npmLate('a version 1 lockfile')],
    ['two sources', 'second !== undefined', 'false', npmLate('a version 1 lockfile')],
  ],
  'lockfiles/npm': [
    ['ring: an installed target', 'isPlaced(packages, linked, resolved)', 'own(packages, resolved)', npmLate('leaves as it is')],
    ['ring: the same name', 'folderName(location) === folderName(target)', 'true', npmLate('a ring of')],
    ['ring: from inside', '.startsWith(`${target}/`)', '', npmLate('a ring of')],
    ['folder that is a source', '/:|.@/.test(folderName(location))', 'false', of('guard/lock-gate')('each edit')],
    ['link into a hidden folder', 'steps.exec(path)', '/.*holder./.exec(path)', of('guard/lock-gate')('its own files')],
    ['foreign fields', 'if (field !== undefined)', 'if (false)', npmSetup('never writes')],
    ['unknown source', 'if (!SOURCE.test(resolved))', 'if (false)', npmSetup('never writes')],
  ],
  'guard/composer/without-index': [
    ['entry against its archive', 'compare(manifest);', '', drupal('nothing that the lockfile says')],
    ['metapackage', "compare({ type: 'metapackage' });", '', drupal('nothing that the lockfile says')],
  ],
  'guard/composer/fields': [['function to call', '/call(able|back)/i.test(option)', 'false', composerLock('calls no function')], ['path out of a folder', "field !== 'extra'", 'false', composerLock('own files')]],
  'guard/composer/locations': [['requested commit', 'commits.includes(reference)', 'true', honest('dev-main')]],
  'guard/composer/believed': [['file in a package', 'holders.length === 0', 'true', oldVendor('changed patch')], ['signed file in a package', '!(await isSigned(installed, rest))', 'false', oldVendor('changed patch')]],
  'guard/composer/unpacked': [['rest of a name', 'name.endsWith(end)', 'true', of('composer/unpacked.slow')('odd names')]],
  'guard/composer/installed': [
    ['files in strays', '...findStrays(places, project, installed, [])', '', oldVendor('in a stray')],
    ['nested library', "typeOf(known.manifest) !== 'library'", 'true', oldVendor('cannot move')],
    ['usual folders', '...usual, ...usualFolders(places, project, entry),', '', records('clean copy')],
    ['claimed folder', 'isClaimed: !usual.includes(path)', 'isClaimed: false', records('hides neither')],
    ['locked folder', 'locked.find(({ id }) => id === entry.id) ?? entry', 'entry', records('installer-name')],
    ['beside a target-dir', '...beside,', '', records('beside a target-dir')],
  ],
  'guard/composer/tree': [
    ['deleted link', 'keepsLinks: true', 'keepsLinks: false', of('composer/unpacked.slow')('odd names')],
    ['own package as locked', '{ ...entry, manifest: local }', 'entry', oldVendor('cannot move')],
    ['strays', 'if (!this.#isCheck) return packages;', 'return packages;', vendor('finds changed')],
    ['locked source', 'if (isElsewhere &&', 'if (false &&', records('locked as signed')],
    ['own plugin', 'isOwn && entry.name !== PLUGIN_NAME', 'isOwn', records('switched off')],
    ['patches of refused entries', '(error ? [] : entry)', 'entry', records('declares no patch')],
    ['report of patches', 'lstatSync(join(path, PATCH_REPORT)).isFile()', 'true', vendor('report of patches')],
  ],
  'guard/npm/lock-gate': [
    ['locked alias', 'this.#lock.specs ??', '', of('managers/bun-binary.slow')('alone')],
    ['hidden folder', 'hidden !== undefined', 'false', fields('a patch or a path')],
    ['override that does not apply', 'isOverridden && !mayStand', 'isOverridden', fields('as Yarn will fetch')],
    ['bundled names', 'hasBundle(signed, parent.bundles)', 'hasBundle(signed)', npmSetup('believes a bundle')],
    ['integrity', 'if (!this.#lock.withoutIntegrity)', 'if (false)', decisions('signed digests')],
    ['every digest', 'locked.every(', 'locked.some(', decisions('signed digests')],
    ['some digest', 'locked.length > 0 &&', '', decisions('signed digests')],
    ['declared source', 'isSameSource(locked, plainSpec(spec, entry), dir)', 'true', decisions('another source')],
    ['alias', 'guarded.filter((other) => other !== name || !router.route(name).repository)', '[]', decisions('another source')],
    ['dependencies', 'await this.#checkEdges(entry);', ';', decisions('deep check')],
    ['edges under unsigned indexes', 'this.#options.deep || !isIndexSigned', 'this.#options.deep', edges('edges are held')],
    ['signed impostor', 'await this.#checkAliases(entry);', '', edges('take the folder')],
    ['edited index', 'await this.#gate.checkIndexEntry(entry, target);', '', edges('edited index')],
  ],
  'guard/npm/lock-patches': [['declared patch', 'if (await isAskedFor(patch)) continue;', 'continue;', fields('Yarn')]],
  'managers/pnpm/session': [['links in place of dependencies', 'keepsLinks: parseInt', 'other: parseInt', pnpmStore('stays only')]],
  'managers/pnpm/setup': [['pnpm that misses the hook', 'isRelative && needsLatch', 'false', of('managers/pnpm-versions.slow')('verified or fails')]],
  'managers/pnpm/configuration': [['merging by pattern', '&& isMergingBranch(major, patterns)', '&& false', of('managers/pnpm-layouts.slow')('fetch is held')]],
  'managers/pnpm/branches': [['detached HEAD', 'if (!orContaining) return [];', 'return [];', of('managers/pnpm-layouts.slow')('fetch is held')]],
  'managers/pnpm/lockfiles': [
    ['empty lockfile', '|| isTaken(resolve(dir, name))', '|| true', of('managers/pnpm-layouts.slow')('fetch is held')],
    ['line break in a name', '.yaml$/s.test', '.yaml$/.test', of('managers/pnpm-layouts.slow')('fetch is held')],
    ['importer that is no member', 'return lock.importers.flatMap', 'return [].flatMap', pnpmStore('no member is compared')],
    ['importer outside the project', '!(isInside ||', '!(true ||', pnpmStore('no member is compared')],
    ['moved virtual store', ')), ], stores, };', '))] };', pnpmStore('was moved')],
    ['projects below', 'hasUnlistedMembers ? projectsBelow', 'false ? projectsBelow', pnpmStore('recursive commands')],
  ],
  'install/install': [['changes from before a preinstall', 'passed.has(path) ? now : gate.record.get(path)', 'now', pnpmStore('does not account')]],
  'lockfiles/pnpm-v6': [['renamed entry of version 9', '|| isAmbiguous', '', of('guard/pnpm-v6')('lockfile 6')], ['keys that pnpm 9 renames', 'lock.snapshots ||', 'true ||', of('guard/pnpm-v6')('lockfile 6')]],
  'lockfiles/pnpm': [
    ['names from a merged lockfile', 'names.length > 0', 'false', of('managers/pnpm-layouts.slow')('fetch is held')],
    ['resolution in a snapshot', "'resolution' in dict(snapshot)", 'false', fields('is cut')],
    ['document boundary', '(?<=^|\\n)---', '---', fields('is cut')],
    ['unknown field', 'fields && odd !== undefined', 'false', fields('pnpm')],
    ['hidden edges', 'FIELDS.some((field) => field in entry)', 'false', fields('no spelling')],
    ['version behind a stale specifier', "if (isVersion(target)) known.add('');", '', of('managers/pnpm-layouts.slow')('does not hide')],
  ],
  'lockfiles/yarn': [
    ['unknown protocol', '!LOCAL.includes(protocol)', 'false', fields('Yarn')],
    ['command outside its package', 'outside !== undefined', 'false', fields('Yarn')],
    ['shell syntax in a command', 'code !== undefined', 'false', fields('Yarn')],
    ['parent without an entry', 'stranger !== undefined', 'false', fields('Yarn')],
  ],
  'guard/npm/signatures/keys': [
    ['signature', "verify('sha256', message, key.key,", "Boolean(", source('counts only')],
    ['key usage', "keyUsage === 'npm:signatures' &&", '', source('counts only')],
    ['retired key', 'key.end <= now &&', 'false &&', source('counts only')],
  ],
  'guard/npm/signatures/source': [
    ['taken down', 'guard.afresh && !offline', 'false', source('taken down')],
    ['archive URL', 'isUsualUrl({ name, version }, listed)', 'true', source('another host')],
    ['index scripts', 'scripts: Object.fromEntries(inert)', 'scripts', edges('edited index')],
  ],
  'guard/npm/provenance/provenance': [
    ['subject', '!listOf(statement.subject).some(isThis)', 'false', provenance('must verify')],
    ['issuer', '!source.startsWith(`https://${host}/`)', 'false', provenance('must verify')],
  ],
  'guard/npm/resolution': [
    ['young version', '&& !this.#isWaiting(base, version)', '', source('minimumAge')],
    ['revoked version', 'if (!target) return delete versions[version];', 'if (!target) return false;', decisions('an index')],
    ['denied version', "policy.ruling(name, version).action !== 'deny'", 'true', decisions('an index')],
  ],
  'install/behind-proxy': [['held git source', "/^https?:/i.test(url ?? '') &&", '', of('managers/yarn-lockfile.slow')('slip a git source')]],
  'managers/yarn/resolutions': [['copied peer', ', manifest.peerDependencies]', ']', of('managers/yarn-lockfile.slow')('only the lockfile asks')]],
  'managers/yarn-classic/watch-requests': [['barred request', '!requests.includes(request.pattern)', 'true', of('managers/yarn-requests.slow')('narrow resolution')]],
  'managers/yarn-classic/unplugged': [['linked folder', 'link !== undefined', 'false', of('managers/yarn-requests.slow')('unplugged')]],
  'managers/yarn-classic/try-barring': [['unwatched resolver', 'existsSync(madeIn(list))', 'true', of('managers/yarn-requests.slow')('narrow resolution')]],
  'guard/npm/as-copied': [
    ['other link', 'spellings(path, file, signed.slice(LINK.length)).includes(text)', 'true', of('managers/yarn-requests.slow')('as Yarn copies')],
    ['other command link', 'relative(bin, join(path, join(\'/\', file)))', 'textOf(join(bin, command))', of('managers/yarn-requests.slow')('its commands')],
  ],
  'managers/yarn-classic/install': [['unseen unplugged folder', 'removeUnseenUnplugged(dir);', ';', of('managers/yarn-requests.slow')('unplugged')]],
  'lockfiles/yarn-classic': [['name that is a source', '!DEPENDENCY_NAME.test(name)', 'false', of('managers/yarn-requests.slow')('cannot be a source')]],
  'lockfiles/yarn-requests': [
    ['fragment that means git', 'return `git+${spec}`;', ';', fields('as Yarn will fetch')],
    ['tag that is a folder', 'spec: asRead(request, cwd)', 'spec: request.spec', fields('as Yarn will fetch')],
    ['git request for an archive', 'url: urlOf(entry, dir),', '', fields('as Yarn will fetch')],
  ],
  'guard/tree/tree-gate': [
    ['what fetch unpacks', '&& !installed.mayBeBuilt', '', pnpmStore('fetch compares')],
    ['digest of files, offline', 'listed === undefined || mayDiffer(signed, files)', 'true', tree('lack their signed digest')],
    ['unpacked', '&& !installed.isUnpacked', '', of('guard/before-scripts')('inside a package')],
    ['files', 'compare(files, contents.files, disk.has, signed.keepsLinks)', '[]', tree('a changed file')],
    ['files, by the model', 'compare(files, contents.files, disk.has, signed.keepsLinks)', '[]', model('bun', 'install', 'editTree', 'install')],
    ['stamp', "moment !== 'check' && known?.stamp === disk.stamp", "moment !== 'check' && known", tree('a changed file')],
    ['command', "if (isMade()) return apart('generated');", "return apart('generated');", tree('a command')],
  ],
  'net/pools': [['certificate check', 'rejectUnauthorized: strictSsl', 'rejectUnauthorized: false', credentials('private CA')]],
  'guard/tree/contents': [['signed digest of files', 'listDigest(digests) !== listed', 'false', tree('a changed file')]],
  'guard/tree/survey': [['same disk', '!isSame(...sight)', 'false', verdicts('written in place')]],
  'guard/tree/files': [['backslash on disk', '.normalize()', ".normalize().replaceAll(String.fromCharCode(92), '/')", of('composer/unpacked.slow')('odd names')], ['case', '??= ignoresCase(files, has)', '??= true', oldVendor('another case')],['listing', 'known?.[0] === stamp', 'known', verdicts('new place')]],
  'guard/npm/tree': [
    ['declared patches', 'this.#layout.patches(), this.hasScripts()', 'this.hasScripts()', verdicts('no longer declares')],
  ],
  'guard/npm/tree-links': [
    ['link out', '!isOwn', 'false', of('managers/proxied-sources.slow')('bun: a link out of')],
    ["reuse: an orphan's word", '!isLocal && orphanIn === undefined', '!isLocal', of('managers/proxied-sources.slow')('deno: a link out of')],
  ],
  'guard/verdicts': [
    ['answers', 'now.answers !== basis.answers', 'false', verdicts('a revocation')],
    ['answers, by the model', 'now.answers !== basis.answers', 'false', model('bun', 'install', 'revoke', 'frozen')],
    ['expiry', 'Date.now() >= receipt.until', 'false', verdicts('expiry of a delegated')],
    ['configuration', 'epoch, guard.project.config,', 'epoch,', verdicts('a rule')],
    ['routing and manifests', ', this.#context()]', ']', verdicts('a route')],
  ],
  'guard/receipts': [['roles', 'known.state === this.#stateOf(state, known.roles)', 'true', receipts('a revocation')]],
  'lockfiles/protocols': [['unknown protocol', 'KNOWN.test(protocol)', 'true', of('guard/proxied-lockfiles')('protocol')]],
  'managers/npm/gates': [
    ['entry that nothing needs', "Symbol.for('flagsSuspect'), true", "Symbol.for('flagsSuspect'), false", of('managers/npm-wrapper.slow')('ci leaves out')],
    ['late link', 'this.#judged.judgeLinks(install, node)', 'undefined', npmLate('shrinkwrap links nothing')],
    ['unknown source', '!entry && isInstalling', 'false', npmLate('unpacks nothing from')],
    ['late script', 'await withOwnScripts(this.#require, options.pkg, options.path)', 'options.pkg', npmSources('an unsigned index lends')],
  ],
  'managers/npm/hook': [["an archive's extension", 'real(this.root) === real(npm.localPrefix)', 'true', npmLate('the extension in an')]],
  'managers/npm/judged': [
    ['late source', '|| known.url !== url', '', npmLate('yarn.lock gives')],
    ['late entry', 'if (fresh.size === 0) return;', 'return this.#keep(fresh);', npmLate('yarn.lock gives')],
    ['late folder', 'this.#unpacked.has(dir)', 'true', npmLate('a script may run only')],
  ],
  'managers/npm/tree-entries': [['ring: an installed node', ' && isPlaced(target)', '', npmLate('leaves as it is')], ['late bundler', '!isPackage(bundler)', 'bundler.isTop', npmLate('takes no URL')]],
  'managers/npm/tripwire': [
    ['no digest: shrinkwrap', 'isAsLocked(installedIn(dir), locked)', 'true', npmLate('only a shrinkwrap')],
    ['no digest: linked', '!isLinked() && locks', 'locks', npmLate('checks no digest')],
    ['another extension', " && !setting('extension-file')", '', of('managers/npm-plain.slow')('an extension-file')],
  ],
  'managers/yarn/gates': [
    ["store's list", 'this.#isLinking ? null : checksum', 'checksum', of('managers/yarn.slow')('global store')],
    ['copied source', 'copiedSources(this.#yarn, this.#gate, project)', '[]', of('managers/yarn-lockfile.slow')('a patch or a program')],
    ['source built while resolving', 'if (judge)', 'if (false)', of('managers/yarn-lockfile.slow')('git source built')],
    ['source built without resolving', '!this.#hasMetLockGate', 'false', of('managers/yarn-lockfile.slow')('git source built')],
    ['tree before scripts', 'if (this.#linked)', 'if (false)', of('managers/yarn.slow')('would reuse')],
    ['checksum of the zip', "['throw', 'update'].includes(behavior)", 'true', of('managers/yarn.slow')('checksumBehavior')],
  ],
  'guard/npm/left-over': [['dot alias in use', 'requests.some(({ name }) => name === alias)', 'false', of('managers/yarn-lockfile.slow')('dot alias')], ['range in disguise', 'SOURCE.test(spec)', 'true', of('managers/edits.slow')('disguise')]],
  'managers/bun/install': [['reuse: cache in the tree', 'emptyLocalCache(dir);', '', of('managers/proxied-sources.slow')('cache turned off')]],
  'guard/tree/record': [['shape: no record', 'place !== undefined || hasNotes', 'false', of('guard/shape')('no verified install made')]],
  'guard/npm/shape': [
    ['shape: links', 'of survey.links()', 'of []', of('managers/proxied-sources.slow')('folder of the store')],
    ['shape: link to the project', "!file.slice(folder.length).split(sep).includes('node_modules')", 'true', of('guard/shape')('come or changed')],
    ['shape: packages', 'isLocal || isCached || zip', 'true', of('managers/proxied-sources.slow')('another signed')],
  ],
  'lockfiles/bun-binary': [
    ['locked script', 'source.url !== undefined &&', 'false &&', of('managers/proxied-sources.slow')('a script')],
    ['stored hash', 'hash === memo(', 'true || memo(', of('managers/bun-binary.slow')('prerelease')],
    ['binary override', ', ...arrays.later]', ']', of('managers/bun-binary.slow')('in bun.lockb alone')],
  ],
  'managers/bun/locked-scripts': [
    ['unproven script', 'own[event] !== command', 'false', of('managers/bun-binary.slow')('their own')],
    ['other install', "isAnyone('.using')", 'false', of('managers/bun-locked-scripts.slow')('stays blank')],
  ],
  'managers/yarn-classic/offline-mirror': [['digest', 'integrity === undefined', 'true', of('managers/proxied-sources.slow')('swapped file')]],
  'lockfiles/bun': [
    ['needed workspace', 'needed.has(alias)', 'false', of('managers/bun-locked-scripts.slow')('bun.lock may')],
    ['locked override', 'aliasesIn(table))', '[])', of('managers/bun-binary.slow')('in bun.lock alone')],
    ['overridden alias', 'mayStand: true', 'mayStand: false', of('managers/bun-binary.slow')('reads as')],
    ['binary alias', 'aliases.get(i) ??', '', of('managers/bun-binary.slow')('protected name')],
    ['binary script', 'found.scripts &&', 'false &&', of('managers/bun-binary.slow')('by URL')],
    ['unlisted workspace', '[...entries, ...links]', 'entries', of('managers/edits.slow')('a workspace that')],
    ['git tag', '!isTagOf(tag, source)', 'false', of('guard/proxied-lockfiles')('tag')],
    ['real name', '[alias, name]', '[alias]', of('guard/proxied-lockfiles')('real name')],
  ],
  'guard/npm/routing': [['mirror', '[normalizeRegistry(claimed), registry]', '[registry]', decisions('same metadata')]],
};

const copy = tempDir('mutant');
for (const part of ['package.json', 'tsconfig.json', 'dist', 'scripts', 'src', 'test']) {
  cpSync(join(TOP, part), join(copy, part), { recursive: true, filter: (path) => path !== join(TOP, 'test/tools') });
}
for (const part of ['node_modules', 'test/tools']) symlinkSync(join(TOP, part), join(copy, part), 'junction');

/** A test that hangs or crashes has failed. A pattern that matches no test has neither passed nor failed. */
async function outcome([file, name, variables]) {
  const args = ['--test-reporter=tap', `--test-name-pattern=${name}`, file];
  const { code, stdout } = await run(process.execPath, args, {
    cwd: copy,
    env: { ...process.env, ...variables },
    timeout: 180_000,
  });
  return { passed: code === 0 && /^# pass [1-9]/m.test(stdout), failed: code !== 0 };
}

/** Real managers load the bundles, so their tests need a whole build. The others import single modules. */
async function install(file, source, isWhole) {
  const code = transformSync(source, { loader: 'ts', target: 'node20.19' }).code;
  if (!isWhole) return writeFileSync(join(copy, `dist/${file}.js`), code);
  writeFileSync(join(copy, `src/${file}.ts`), source);
  succeeded(await run(process.execPath, ['scripts/build.js'], { cwd: copy }));
}

const sound = new Map();
async function problemWith(file, [, code, replacement, tests]) {
  const pattern = new RegExp(code.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&').replaceAll(' ', '\\s*'));
  const source = readFileSync(join(TOP, `src/${file}.ts`), 'utf8');
  const parts = source.split(pattern);
  if (parts.length !== 2) return `its code occurs ${parts.length - 1} times`;
  if (!sound.has(JSON.stringify(tests))) sound.set(JSON.stringify(tests), (await outcome(tests)).passed);
  if (!sound.get(JSON.stringify(tests))) return 'its tests do not pass with the check in place';
  const isWhole = /^test\/(managers|model|composer)\//.test(tests[0]);
  await install(file, parts.join(replacement), isWhole);
  const { failed } = await outcome(tests);
  await install(file, source, isWhole);
  return failed ? undefined : 'its tests pass without it';
}

const [filter = ''] = process.argv.slice(2);
const counts = { noticed: 0, all: 0 };
for (const [file, checks] of Object.entries(CHECKS)) {
  for (const check of checks.filter(([name]) => `${file}: ${name}`.includes(filter))) {
    const problem = await problemWith(file, check);
    console.log(problem ? `FAILED ${file}: ${check[0]}: ${problem}` : `ok     ${file}: ${check[0]}`);
    counts.all++;
    if (!problem) counts.noticed++;
  }
}
console.log(`The tests noticed ${counts.noticed} of ${counts.all} removed checks.`);
process.exitCode = counts.all > 0 && counts.noticed === counts.all ? 0 : 1;
