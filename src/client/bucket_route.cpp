#include "client/bucket_route.h"

#include "client/bucket_gate.h"
#include "client/bucket_reads.h"
#include "client/chunk_messages.h"
#include "net/messages.h"
#include "proto/bucket.pb.h"
#include "s3/digest.h"

namespace hither::client {
namespace {

/// Less is not worth two more round trips.
constexpr std::size_t kLeastUpload = 512 * kKiB;

Result<proto::AnnounceObject> describe(const proto::PutChunks& chunks, std::string_view payload) {
  proto::AnnounceObject announcement;
  *announcement.mutable_chunks() = chunks.chunks();
  for (const auto& [digest, stored] : carried_in(chunks, payload)) {
    HITHER_ASSIGN(const std::uint32_t plain_length, chunk::plain_length_of(stored, digest));
    announcement.add_plain_lengths(plain_length);
  }
  return announcement;
}

class BucketRoute final : public ChunkRoute {
 public:
  explicit BucketRoute(AskServer ask) : gate_(std::move(ask)) {}
  ~BucketRoute() override { gate_.stop(); }

  [[nodiscard]] bool is_open() const override { return gate_.is_open(); }

  void get(std::vector<chunk::FrameRun> runs, OnFrames done) override {
    reads_.get(std::move(runs), std::move(done));
  }

  void put(const proto::PutChunks& chunks, std::shared_ptr<const std::string> payload,
           OnStored done) override {
    if (payload->size() < kLeastUpload || !gate_.takes_uploads()) {
      done(false);
      return;
    }
    BucketGate::Job job = [this, chunks, payload = std::move(payload),
                           done = std::move(done)](const BucketGate::Pass& pass) {
      done(pass && gate_.takes_uploads() && upload(pass, chunks, *payload));
    };
    gate_.when_known([this, job = std::move(job)](const BucketGate::Pass&) { gate_.start_upload(job); });
  }

  void distrust(const chunk::Digest& digest) override { reads_.distrust(digest); }
  void stop() override { gate_.stop(); }

 private:
  Result<void> upload(const BucketGate::Pass& pass, const proto::PutChunks& chunks,
                      std::string_view payload) {
    HITHER_ASSIGN(proto::AnnounceObject announcement, describe(chunks, payload));
    HITHER_ASSIGN(const proto::ObjectReserved reserved, reserve(pass, payload));
    announcement.set_object(reserved.object());
    if (Result<void> stored = gate_.put(pass, reserved.put(), payload); !stored) {
      announcement.clear_chunks();
      gate_.ask(net::make_frame(proto::VERB_ANNOUNCE_OBJECT, announcement), [](const Result<net::Frame>&) {});
      return stored;
    }
    const Result<net::Frame> reply =
        gate_.exchange(net::make_frame(proto::VERB_ANNOUNCE_OBJECT, announcement));
    if (!reply && (reply.error().code == ENOENT || reply.error().code == EIO)) {
      gate_.shut(pass, {.message = "the server does not find what it was given"});
    }
    return reply ? Result<void>() : fail(reply.error());
  }

  Result<proto::ObjectReserved> reserve(const BucketGate::Pass& pass, std::string_view payload) {
    proto::ReserveObject request;
    request.set_length(static_cast<std::uint32_t>(payload.size()));
    request.set_sha256(s3::sha256(payload));
    const Result<net::Frame> reply = gate_.exchange(net::make_frame(proto::VERB_RESERVE_OBJECT, request));
    if (!reply && reply.error().code == ENOTSUP) {
      gate_.shut(pass, reply.error());
    }
    return reply ? net::parse<proto::ObjectReserved>(*reply) : fail(reply.error());
  }

  BucketGate gate_;
  BucketReads reads_{gate_};
};

}  // namespace

MakeRoute make_bucket_route() {
  return [](AskServer ask) { return std::make_unique<BucketRoute>(std::move(ask)); };
}

}  // namespace hither::client
