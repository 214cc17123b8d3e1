openapi: 3.0.3
info:
  title: routeproof portal
  version: "1"
  description: |
    JSON over TLS 1.3. Within /v1, fields and routes may be added, and none is removed or changed.

    A route with x-role needs the client certificate of an account of that role. A client that trusts the portal's
    authority by its pin offers "routeproof-pinned" in ALPN, and is then shown a certificate from that authority.

    A body may be 256 KiB with a certificate, and 16 KiB without.
  license: {name: Apache-2.0}
paths:
  /v1/info:
    get:
      operationId: info
      summary: The AS, its terms, its clock and the current generation
      responses:
        "200":
          description: What the portal tells anyone.
          content: {application/json: {schema: {$ref: "#/components/schemas/Info"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/openapi.yaml:
    get:
      operationId: specification
      summary: This document
      responses:
        "200":
          description: OpenAPI 3.0.
          content: {application/yaml: {schema: {type: object}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/enroll:
    post:
      operationId: enroll
      summary: Spend a token on a client certificate
      description: A token works for one key. Until it expires, it may be sent again with that key.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/EnrollRequest"}}}
      responses:
        "200":
          description: The certificate. The account's earlier ones no longer work.
          content: {application/json: {schema: {$ref: "#/components/schemas/Enrolment"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/account:
    get:
      operationId: account
      x-role: any
      summary: The caller's own account
      responses:
        "200":
          description: Its limits, and how much of its quota is in use.
          content: {application/json: {schema: {$ref: "#/components/schemas/Account"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/renew:
    post:
      operationId: renew
      x-role: any
      summary: Get a new certificate for an enrolled account
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/RenewRequest"}}}
      responses:
        "200":
          description: The certificate. The old one works until it expires.
          content: {application/json: {schema: {$ref: "#/components/schemas/Enrolment"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/status:
    get:
      operationId: status
      x-role: verifier
      summary: The provers' health, and the state of the caller's grants
      responses:
        "200":
          description: A grant that is not listed must no longer be used.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/watch:
    post:
      operationId: watch
      x-role: verifier
      summary: Wait for a change in the provers' health, or for the portal to stop
      description: |
        The body is what the caller believes. The answer comes at once if that is wrong, and otherwise at the next change,
        or after 12 seconds. Call it only if the status says watchable, and read the status after a change.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
      responses:
        "200":
          description: The health now, which may be the same.
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/grants:
    post:
      operationId: grant
      x-role: verifier
      summary: Get a new grant
      description: Its seed is sent this once. Use it only when the status lists it as installed.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/GrantRequest"}}}
      responses:
        "200":
          description: The grant, which is already durable.
          content: {application/json: {schema: {$ref: "#/components/schemas/Grant"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/feed:
    post:
      operationId: feed
      x-role: prover
      summary: Report a prover's state, and fetch the grants that it lacks
      description: With nothing to fetch, the answer waits for up to a second. Three seconds without a request mean offline.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/FeedRequest"}}}
      responses:
        "200":
          description: Up to 2,000 grants. None names its holder.
          content: {application/json: {schema: {$ref: "#/components/schemas/Feed"}}}
        default: {$ref: "#/components/responses/Refusal"}
    delete:
      operationId: leave
      x-role: prover
      summary: Say that the prover is stopping
      responses:
        "200":
          description: The prover is offline until its next request, and the verifiers that watch have been woken.
          content: {application/json: {schema: {type: object}}}
        default: {$ref: "#/components/responses/Refusal"}
components:
  responses:
    Refusal:
      description: |
        400 a malformed request. 401 no certificate, or an expired one. 403 a wrong role or return prefix, a revoked
        account, or a token that is unknown, used or expired. 408 too slow. 409 no prover faces the predecessor.
        413 too large. 429 past the quota or the rate limit. 500 and 503 a fault of the portal's.
      content: {application/json: {schema: {$ref: "#/components/schemas/Refusal"}}}
  schemas:
    ASN: {type: integer, format: int64, minimum: 1, maximum: 4294967295}
    Time: {type: string, format: date-time}
    Key: {type: string, pattern: "^[0-9a-f]{64}$"}
    GrantID: {type: string, pattern: "^[0-9a-f]{32}$"}
    Prefix: {type: string, description: IPv4 or IPv6., example: 192.0.2.1/32}
    Refusal:
      type: object
      required: [error]
      properties:
        error: {type: string, description: The cause and the fix.}
    Terms:
      type: object
      required: [asn, sampling, reply_delay_ms]
      properties:
        asn: {$ref: "#/components/schemas/ASN"}
        sampling: {type: number, minimum: 0.01, maximum: 1, description: The share of flows that provers follow.}
        reply_delay_ms: {type: integer, minimum: 100, maximum: 10000, description: The longest that they hold a reply.}
    Info:
      allOf:
        - $ref: "#/components/schemas/Terms"
        - type: object
          required: [time, generation, expires, next_expires]
          properties:
            time: {$ref: "#/components/schemas/Time"}
            generation: {type: integer, format: int64}
            expires: {type: string, format: date-time, description: When this generation's grants expire.}
            next_expires: {type: string, format: date-time, description: When the next generation's do.}
    Outage:
      type: object
      description: A time in which a prover lost probes by its own fault.
      required: [from_ms_ago, to_ms_ago, cause]
      properties:
        serial: {type: integer, format: int64, description: Grows with each report. Only the portal sets it.}
        from_ms_ago: {type: integer, format: int64}
        to_ms_ago: {type: integer, format: int64}
        cause: {type: string, example: ring_overflow}
    GrantState:
      type: object
      required: [id, installed]
      properties:
        id: {$ref: "#/components/schemas/GrantID"}
        installed: {type: boolean}
    Status:
      allOf:
        - $ref: "#/components/schemas/Info"
        - type: object
          required: [provers_online, outages, unwatched, grants]
          properties:
            provers_online: {type: integer}
            outages: {type: array, items: {$ref: "#/components/schemas/Outage"}}
            unwatched:
              type: array
              description: The predecessors of the caller's grants that face a router which is offline or lacks grants.
              items: {$ref: "#/components/schemas/ASN"}
            grants: {type: array, items: {$ref: "#/components/schemas/GrantState"}}
            stopping: {type: boolean, description: "The portal is shutting down, and has no replica to take its place."}
            watchable: {type: boolean, description: The portal serves /v1/watch.}
            runs: {type: boolean, description: "At least one prover is online, and all that call follow runs."}
    Health:
      type: object
      required: [online, stopping]
      properties:
        online: {type: boolean, description: At least one prover is online.}
        unwatched: {type: array, description: "As in the status, in ascending order.", items: {$ref: "#/components/schemas/ASN"}}
        stopping: {type: boolean, description: As in the status.}
    GrantRequest:
      type: object
      required: [predecessor, count, return_prefix]
      properties:
        predecessor: {$ref: "#/components/schemas/ASN"}
        count: {type: integer, minimum: 1, maximum: 16777216}
        return_prefix: {type: string, description: "Inside the account's return prefixes; for IPv6, a /96 or longer.", example: 192.0.2.1/32}
        next: {type: boolean, description: "A grant of the next generation, which can be used at once and lasts longer."}
    Grant:
      type: object
      required: [version, id, generation, random, seed, count, prover, predecessor, return_prefix, expires]
      properties:
        version: {type: integer}
        id: {$ref: "#/components/schemas/GrantID"}
        generation: {type: integer, format: int64}
        random: {$ref: "#/components/schemas/Key"}
        seed: {$ref: "#/components/schemas/Key"}
        count: {type: integer}
        prover: {$ref: "#/components/schemas/ASN"}
        predecessor: {$ref: "#/components/schemas/ASN"}
        return_prefix: {$ref: "#/components/schemas/Prefix"}
        expires: {$ref: "#/components/schemas/Time"}
    FeedRequest:
      type: object
      properties:
        epoch: {type: string, description: "From the last answer. If the portal has another, both cursors count as 0."}
        received: {type: integer, format: int64, description: The cursor of the last answer.}
        installed: {type: integer, format: int64, description: The cursor up to which probes are answered.}
        neighbors: {type: array, nullable: true, maxItems: 8192, items: {$ref: "#/components/schemas/ASN"}}
        outages: {type: array, nullable: true, items: {$ref: "#/components/schemas/Outage"}}
        behind_border: {type: boolean, description: "The prover answers for any predecessor, and vouches for none."}
        runs: {type: boolean, description: The prover follows runs.}
    Feed:
      allOf:
        - $ref: "#/components/schemas/Terms"
        - type: object
          required: [time, epoch, cursor, more, sample_key, grants]
          properties:
            time: {$ref: "#/components/schemas/Time"}
            epoch: {type: string}
            cursor: {type: integer, format: int64}
            more: {type: boolean}
            sample_key: {$ref: "#/components/schemas/Key"}
            grants: {type: array, items: {$ref: "#/components/schemas/Grant"}}
            behind_border: {type: boolean, description: "As in the request. A portal that leaves it out serves only the neighbors."}
    RenewRequest:
      type: object
      required: [request]
      properties:
        request: {type: string, description: "PKCS #10 in PEM, for a P-256 or Ed25519 key. Only the key is used."}
    EnrollRequest:
      allOf:
        - $ref: "#/components/schemas/RenewRequest"
        - type: object
          required: [secret]
          properties:
            secret: {type: string, pattern: "^[a-z2-7]{32}$", description: The token's secret in base 32.}
    Enrolment:
      type: object
      required: [account, chain]
      properties:
        account: {$ref: "#/components/schemas/Account"}
        chain: {type: string, description: "The certificate and then the authority's, in PEM."}
    Account:
      type: object
      required: [name, role, state, rate_limit, secrets]
      properties:
        name: {type: string}
        role: {type: string, enum: [verifier, prover]}
        state: {type: string, enum: [active, configured]}
        return_prefixes: {type: array, items: {$ref: "#/components/schemas/Prefix"}}
        quota: {type: integer, format: int64, description: The most unexpired secrets that it may hold.}
        rate_limit: {type: integer, description: Requests a second.}
        secrets: {type: integer, format: int64, description: How many it holds. Only /v1/account counts them.}
        certificate_expires: {$ref: "#/components/schemas/Time"}
