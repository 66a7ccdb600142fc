#include "server/chunked/chunk_service.h"

#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/sessions/request_times.h"

namespace hither::server {
namespace {

constexpr unsigned kThreadsForDisk = 8;

/// They mostly wait, and each request in flight needs one.
constexpr unsigned kThreadsForNetwork = 48;

constexpr int kMostReported = 16;

Failure read_only() { return fail(EROFS, "this client may only read"); }

/// A proxy may say whose upload it passes on.
std::string client_behind(const Request& request) {
  const net::Peer& peer = request.from->peer();
  if (peer.proxy_group.empty() || request.frame.verb != proto::VERB_PUT_CHUNKS) {
    return peer.client;
  }
  return net::parse<proto::PutChunks>(request.frame).value_or(proto::PutChunks()).for_client();
}

/// Sealed bytes from a proxy, which has no key, may be garbage. They must not take the place of a client's
/// copy only because nobody has examined that yet.
Result<void> examine_earlier_copies(ChunkStore& chunks, const net::Peer& sender,
                                    std::span<const VerifiedChunk> arrived) {
  if (sender.proxy_group.empty() || !chunks.is_encrypted() || !chunks.is_remote()) {
    return {};
  }
  proto::Digests digests;
  for (const VerifiedChunk& one : arrived) {
    digests.add_digests(one.digest);
  }
  HITHER_TRY(chunks.find_missing(digests));
  return {};
}

void reply(const Request& request, const google::protobuf::MessageLite& message, std::string payload = {}) {
  request.from->link()->send(net::make_reply(request.frame, message, std::move(payload)));
}

}  // namespace

ChunkService::ChunkService(Parts parts)
    : chunks_(parts.chunks),
      caretaker_(parts.caretaker),
      waits_(parts.waits),
      options_(parts.options),
      post_(std::move(parts.post)),
      desk_(chunks_, parts.objects, options_),
      pool_(chunks_.is_remote() ? kThreadsForNetwork : kThreadsForDisk) {}

bool ChunkService::serves(std::uint8_t verb) {
  return verb == proto::VERB_FIND_CHUNKS || verb == proto::VERB_GET_CHUNKS ||
         verb == proto::VERB_PUT_CHUNKS || verb == proto::VERB_REPORT_DAMAGE ||
         verb == proto::VERB_LOCATE_CHUNKS || verb == proto::VERB_RESERVE_OBJECT ||
         verb == proto::VERB_ANNOUNCE_OBJECT;
}

void ChunkService::take(Request request) {
  const std::uint8_t verb = request.frame.verb;
  const net::Peer& peer = request.from->peer();
  const bool is_unseen_upload = verb == proto::VERB_RESERVE_OBJECT || verb == proto::VERB_ANNOUNCE_OBJECT ||
                                (verb == proto::VERB_PUT_CHUNKS && !peer.proxy_group.empty());
  if (is_unseen_upload && !uploads_fail_ && !peer.read_only) {
    waits_.note_progress(client_behind(request));
  }
  auto waiting = chunks_.is_remote() ? waits_.note_wait(client_behind(request)) : nullptr;
  pool_.post(
      [this, request = std::move(request), waiting = std::move(waiting)]() mutable { serve(request); });
}

void ChunkService::forget_stale(Instant now) {
  parts_.forget_stale(now);
  desk_.forget_stale();
}

void ChunkService::serve(Request& request) {
  if (request.from->closed && chunks_.is_remote()) {
    return;  // It may have queued through an outage, and its client has asked again.
  }
  const metrics::Timer timer(request_time(request.frame.verb));
  metrics::server().chunk_bytes_received.add(request.frame.payload.size());
  const Result<void> served = [&] {
    switch (request.frame.verb) {
      case proto::VERB_FIND_CHUNKS:
        return find(request);
      case proto::VERB_GET_CHUNKS:
        return get(request);
      case proto::VERB_PUT_CHUNKS:
        return put(request);
      case proto::VERB_REPORT_DAMAGE:
        return hear_report(request);
      case proto::VERB_LOCATE_CHUNKS:
        return locate(request);
      case proto::VERB_RESERVE_OBJECT:
        return reserve(request);
      default:
        return announce(request);
    }
  }();
  if (served) {
    return;
  }
  if (served.error().code == EPROTO || served.error().code == object::kUnavailable) {
    request.from->link()->close();
  } else if (request.frame.request_id != 0) {
    request.from->link()->send(net::make_failure(request.frame, served.error()));
  }
}

template <typename Attempt>
std::invoke_result_t<Attempt> ChunkService::patiently(const Request& request, const Attempt& attempt) {
  // Only a remote object store is expected to keep anyone waiting, but the metadata store may too.
  std::shared_ptr<void> waiting;
  const auto wanted = [&] {
    waiting = waiting.use_count() == 0 ? waits_.note_wait(client_behind(request)) : waiting;
    return !request.from->closed;
  };
  return waits_.outlast(std::cref(wanted), attempt);
}

Result<void> ChunkService::check_tenure() const {
  return options_.tenure_is_fresh() ? Result<void>()
                                    : fail(object::kUnavailable, "another server may have taken the volume");
}

Result<void> ChunkService::find(const Request& request) {
  HITHER_ASSIGN(const auto asked, net::parse<proto::Digests>(request.frame));
  if (!request.from->peer().read_only) {
    chunks_.notes().expect(asked, request.from->peer().client, BootClock::now());
  }
  HITHER_ASSIGN(const auto missing, patiently(request, [&] { return chunks_.find_missing(asked); }));
  reply(request, missing);
  return {};
}

Result<void> ChunkService::get(const Request& request) {
  HITHER_ASSIGN(const auto asked, net::parse<proto::GetChunks>(request.frame));
  std::string payload;
  const auto read = [&] {
    payload.clear();
    return chunks_.get(asked, payload);
  };
  HITHER_ASSIGN(const auto got, patiently(request, read));
  metrics::server().chunk_bytes_sent.add(payload.size());
  reply(request, got, std::move(payload));
  return {};
}

Result<void> ChunkService::put(Request& request) {
  if (request.from->peer().read_only) {
    return read_only();
  }
  net::Frame& frame = request.frame;
  HITHER_ASSIGN(const auto message, net::parse<proto::PutChunks>(frame));
  if (message.has_part()) {
    HITHER_ASSIGN(auto whole, parts_.add(request.from->peer().client, message, std::move(frame.payload),
                                         BootClock::now()));
    if (!whole) {
      proto::ChunksPut answer;
      answer.set_incomplete(true);
      reply(request, answer);
      return {};
    }
    frame.payload = *std::move(whole);
  }
  HITHER_ASSIGN(const auto verified, chunks_.verify_all(message.chunks(), frame.payload));
  auto packed = patiently(request, [&]() -> Result<Pack> {
    HITHER_TRY(check_tenure());
    HITHER_TRY(examine_earlier_copies(chunks_, request.from->peer(), verified));
    return caretaker_.pack(verified);
  });
  uploads_fail_ = !packed && packed.error().code != object::kUnavailable;
  if (!packed && packed.error().code == ENOSPC && !verified.empty()) {
    chunks_.notes().expect_briefly_with(verified.front().digest, BootClock::now());
  }
  HITHER_ASSIGN(auto pack, std::move(packed));
  post_([link = request.from->link(), pack = std::move(pack),
         answer = net::make_reply(frame)](Coordinator& to) { to.index_chunks(pack, link, answer); });
  return {};
}

Result<void> ChunkService::hear_report(const Request& request) {
  HITHER_ASSIGN(const auto reported, net::parse<proto::Digests>(request.frame));
  if (reported.digests_size() > kMostReported) {
    return fail(EPROTO, "a request names too many chunks");
  }
  if (request.from->peer().read_only) {
    return read_only();
  }
  for (const std::string& digest : reported.digests()) {
    HITHER_TRY(patiently(request, [&] { return chunks_.hear_report(digest); }));
  }
  if (request.frame.request_id != 0) {
    request.from->link()->send(net::make_reply(request.frame));
  }
  return {};
}

Result<void> ChunkService::locate(const Request& request) {
  HITHER_ASSIGN(const auto asked, net::parse<proto::Digests>(request.frame));
  HITHER_ASSIGN(const auto located,
                patiently(request, [&] { return desk_.locate(request.from->peer(), asked); }));
  reply(request, located);
  return {};
}

Result<void> ChunkService::reserve(const Request& request) {
  HITHER_ASSIGN(const auto asked, net::parse<proto::ReserveObject>(request.frame));
  const auto sign = [&]() -> Result<proto::ObjectReserved> {
    HITHER_TRY(check_tenure());
    return desk_.reserve(request.from->peer(), asked);
  };
  HITHER_ASSIGN(const auto reserved, patiently(request, sign));
  reply(request, reserved);
  return {};
}

Result<void> ChunkService::announce(const Request& request) {
  HITHER_ASSIGN(const auto claim, net::parse<proto::AnnounceObject>(request.frame));
  HITHER_ASSIGN(auto pack, patiently(request, [&] { return desk_.announce(request.from->peer(), claim); }));
  if (!pack) {
    request.from->link()->send(net::make_reply(request.frame));
    return {};
  }
  post_([link = request.from->link(), pack = *std::move(pack),
         answer = net::make_reply(request.frame)](Coordinator& to) {
    const Error doubt{EEXIST, "the server doubts its copy of a chunk; send that one through the server"};
    to.index_chunks(pack, link, to.index().doubts_any(pack) ? net::make_failure(answer, doubt) : answer);
  });
  return {};
}

}  // namespace hither::server
