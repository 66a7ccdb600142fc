#include "client/chunk_upload.h"

#include <algorithm>

#include "base/bytes.h"
#include "net/messages.h"

namespace hither::client {
namespace {

constexpr std::size_t kPartBytes = 512 * kKiB;

/// Gathers the replies to the parts of one upload. The first failure is its outcome.
class Tally {
 public:
  Tally(std::size_t parts, ChunkUpload::OnDone done) : awaited_(parts), done_(std::move(done)) {}

  void add(const Result<net::Frame>& reply) {
    const auto put = reply ? net::parse<proto::ChunksPut>(*reply) : fail(reply.error());
    std::unique_lock lock(mutex_);
    stored_ |= put && !put->incomplete();
    if ((--awaited_ > 0 && put) || !done_) {
      return;
    }
    const ChunkUpload::OnDone done = std::exchange(done_, nullptr);
    const bool stored = stored_;
    lock.unlock();
    done(put ? Result<bool>(stored) : fail(put.error()));
  }

 private:
  std::mutex mutex_;
  std::size_t awaited_;
  bool stored_ = false;
  ChunkUpload::OnDone done_;
};

}  // namespace

ChunkUpload::ChunkUpload(BulkPool& bulk, proto::PutChunks chunks, std::string payload, Form form) {
  const auto bytes = std::make_shared<const std::string>(std::move(payload));
  const auto promise = std::make_shared<std::promise<Result<bool>>>();
  outcome_ = promise->get_future();
  const auto finish = [promise](Result<bool> outcome) { promise->set_value(std::move(outcome)); };
  if (form == Form::kWhole) {
    send(bulk, std::move(chunks), bytes, form, finish);
    return;
  }
  bulk.offer_to_routes(chunks, bytes, [&bulk, chunks, bytes, finish](bool stored) {
    if (stored) {
      finish(true);
    } else {
      send(bulk, chunks, bytes, Form::kInParts, finish);
    }
  });
}

void ChunkUpload::send(BulkPool& bulk, proto::PutChunks chunks,
                       const std::shared_ptr<const std::string>& payload, Form form, OnDone done) {
  if (payload->empty()) {
    done(false);
    return;
  }
  const auto upload = read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t)));
  const std::size_t step = form == Form::kInParts ? kPartBytes : payload->size();
  const auto tally = std::make_shared<Tally>((payload->size() + step - 1) / step, std::move(done));
  for (std::size_t offset = 0; offset < payload->size(); offset += step) {
    if (form == Form::kInParts) {
      chunks.mutable_part()->set_upload(upload);
      chunks.mutable_part()->set_offset(static_cast<std::uint32_t>(offset));
    }
    bulk.upload(net::make_frame(proto::VERB_PUT_CHUNKS, chunks), payload, offset,
                std::min(step, payload->size() - offset),
                [tally](const Result<net::Frame>& reply) { tally->add(reply); });
  }
}

}  // namespace hither::client
