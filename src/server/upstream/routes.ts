/** What a repository with an upstream answers besides, or before, its ordinary routes. */
import { setTimeout as sleep } from 'node:timers/promises';
import * as v from 'valibot';
import { isDict, own } from '../../base/data.js';
import type { TufguardError } from '../../base/errors.js';
import { archiveTarget, indexTarget, isName, METADATA_PATH, parseArchiveTarget } from '../../base/npm/names.js';
import { keptOnly, originOf, PROXY_HEADER, type Want, WANTS_PER_REQUEST } from '../../base/npm/origin.js';
import type { Packument } from '../../base/npm/packument.js';
import { signedIndex } from '../../publisher/mirror/holdings.js';
import { type Call, readJson, type Route } from '../call.js';
import { API } from '../remote.js';
import { badRequest, json, type Reply, Resource } from '../respond.js';
import { PASSED_ON } from './pass-on.js';
import type { Uplink } from './uplink.js';

/** Less than clients and load balancers wait for an answer. The work goes on, and the client asks again. */
const ANSWER_MS = 20_000;
const STATUS = { NOT_FOUND: 404, RATE_LIMITED: 429, UPSTREAM_UNREACHABLE: 502, KEYS_UNREACHABLE: 502 };
/** Refusals of a package. Any other failure is the server's own, and is for its log. */
const TOLD =
  /^(NOT_FOUND|RATE_LIMITED|QUOTA_EXCEEDED|TOO_(LARGE|YOUNG)|MALWARE|VERSION_REVOKED|(UPSTREAM|KEYS)_UNREACHABLE|ARCHIVE_MISMATCH|SIGNATURE_(KEY|INVALID|RETIRED)|INTEGRITY_MISSING|(INDEX|NAME)_INVALID|KEY_MISSING)$/;

const want = v.object({
  name: v.pipe(v.string(), v.check(isName)),
  range: v.optional(v.pipe(v.string(), v.maxLength(1024))),
  tree: v.optional(v.boolean()),
});
const wantsSchema = v.object({ wants: v.pipe(v.array(want), v.maxLength(WANTS_PER_REQUEST)) });

async function supply(
  uplink: Uplink,
  { address }: Call,
  wants: readonly Want[],
): Promise<(TufguardError | undefined)[]> {
  const problems = await uplink.fetcher.supply(wants, address);
  const fault = problems.find((problem) => problem && !TOLD.test(problem.code));
  if (fault) throw fault;
  return problems;
}

/** The answer says only where to look and what went wrong. A client believes what it then finds signed. */
async function answerWants(uplink: Uplink, call: Call): Promise<Reply> {
  const parsed = v.safeParse(wantsSchema, await readJson(call));
  if (!parsed.success) throw badRequest(`"wants" lists at most ${WANTS_PER_REQUEST} packages, each by name and range.`);
  const done = new AbortController();
  const late = sleep(ANSWER_MS, undefined, { signal: done.signal });
  const problems = await Promise.race([supply(uplink, call, parsed.output.wants), late]).finally(() => done.abort());
  if (problems) return json({ timestamp: (await call.site.state()).parts.timestamp?.version, problems });
  return json({ pending: true });
}

/** What a plain client's request needs signed, with the target that shows whether it is. */
function lackOf({ params: { name }, path }: Call): [target: string, Want] | undefined {
  if (name !== undefined) return isName(name) ? [indexTarget(name), { name }] : undefined;
  const archive = parseArchiveTarget(path);
  return archive && [archiveTarget(archive.name, archive.version), { name: archive.name, range: archive.version }];
}

/** While upstream is down, a plain client must not choose a version that cannot be had. */
async function withoutUnfetched({ site }: Call, name: string, reply: Reply): Promise<Reply> {
  if (!(reply.resource instanceof Resource)) return reply;
  const index = JSON.parse(reply.resource.bytes.toString()) as Packument;
  const origin = isDict(index.versions) && originOf(await signedIndex(await site.state(), name));
  return origin ? json(keptOnly(index, origin)) : reply;
}

/** Signs a package on a plain client's first request for it, and then answers as the route does. */
async function onFirstSight(uplink: Uplink, call: Call, read: (call: Call) => Promise<Reply>): Promise<Reply> {
  const [target, wanted] = lackOf(call) ?? [];
  if (target && wanted && !(await (await call.site.state()).find(target))) {
    const [problem] = await supply(uplink, call, [wanted]);
    if (problem) {
      // Managers print `error`, and nothing else.
      const error = `${problem.code}: ${problem.message} ${problem.hint ?? ''}`.trim();
      return json({ ok: false, error, ...problem.toJSON() }, own(STATUS, problem.code) ?? 403);
    }
  }
  const reply = await read(call);
  const isUp = uplink.source.status === 'ok';
  if (!isUp && wanted && wanted.range === undefined) return withoutUnfetched(call, wanted.name, reply);
  if (call.path !== `${METADATA_PATH}timestamp.json`) return reply;
  return { ...reply, headers: { ...reply.headers, [PROXY_HEADER]: isUp ? 'up' : 'down' } };
}

export function withUpstream(uplink: Uplink, ordinary: readonly Route[]): Route[] {
  const routes: Route[] = [
    { name: 'wants', method: 'POST', path: new RegExp(`^${API}wants$`), read: (call) => answerWants(uplink, call) },
  ];
  for (const { answer, ...route } of PASSED_ON) {
    const twin = ordinary.find(({ name }) => name === route.name);
    const local = (call: Call): Promise<Reply> | undefined => {
      const params = twin?.path.exec(call.path)?.groups ?? {};
      return twin && 'read' in twin ? twin.read({ ...call, params }) : undefined;
    };
    routes.push({ ...route, read: (call) => answer(uplink, call, () => local(call)) });
  }
  for (const route of ordinary) {
    if (!('read' in route)) routes.push(route);
    else routes.push({ ...route, read: (call) => onFirstSight(uplink, call, (same) => route.read(same)) });
  }
  return routes;
}
