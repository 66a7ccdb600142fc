#include "client/proxy_transfer.h"

#include <atomic>

#include "client/channel.h"
#include "client/chunk_messages.h"
#include "net/messages.h"

namespace hither::client {
namespace {

class Read final : public ProxyTransfer {
 public:
  Read(std::vector<chunk::FrameRun> runs, ChunkRoute::OnFrames done)
      : runs_(std::move(runs)), frames_(runs_.size()), done_(std::move(done)) {}
  Read(const Read&) = delete;
  Read& operator=(const Read&) = delete;
  ~Read() override { done_(std::move(frames_)); }

  [[nodiscard]] std::size_t size() const override { return runs_.size(); }
  [[nodiscard]] const chunk::Digest& digest(std::size_t item) const override { return runs_[item].digest; }

  [[nodiscard]] net::Frame make_request(Items items) const override {
    std::vector<chunk::FrameRun> asked;
    asked.reserve(items.size());
    for (const std::size_t item : items) {
      asked.push_back(runs_[item]);
    }
    return make_get_chunks(asked);
  }

  Result<void> accept(Items items, const Result<net::Frame>& reply) override {
    if (!reply) {
      return fail(reply.error());
    }
    HITHER_ASSIGN(const auto got, net::parse<proto::GotChunks>(*reply));
    if (static_cast<std::size_t>(got.lengths_size()) != items.size()) {
      return fail(EPROTO, "its reply does not fit the request");
    }
    std::string_view payload = reply->payload;
    for (int index = 0; const std::size_t item : items) {
      if (const std::uint32_t length = got.lengths(index++); length != 0) {
        const std::string_view frames = payload.substr(0, length);
        HITHER_TRY(chunk::check_frames(frames, runs_[item]));
        frames_[item] = frames;
        payload.remove_prefix(frames.size());
      }
    }
    return {};
  }

 private:
  const std::vector<chunk::FrameRun> runs_;
  std::vector<std::string> frames_;
  const ChunkRoute::OnFrames done_;
};

class Upload final : public ProxyTransfer {
 public:
  Upload(const proto::PutChunks& chunks, std::shared_ptr<const std::string> payload,
         ChunkRoute::OnStored done)
      : payload_(std::move(payload)), chunks_(carried_in(chunks, *payload_)), done_(std::move(done)) {}
  Upload(const Upload&) = delete;
  Upload& operator=(const Upload&) = delete;
  ~Upload() override { done_(stored_ == chunks_.size()); }

  [[nodiscard]] std::size_t size() const override { return chunks_.size(); }
  [[nodiscard]] const chunk::Digest& digest(std::size_t item) const override { return chunks_[item].digest; }

  [[nodiscard]] net::Frame make_request(Items items) const override {
    proto::PutChunks message;
    std::string payload;
    for (const std::size_t item : items) {
      proto::CarriedChunk& carried = *message.add_chunks();
      carried.set_digest(std::string(chunks_[item].digest.view()));
      carried.set_stored_length(static_cast<std::uint32_t>(chunks_[item].stored.size()));
      payload += chunks_[item].stored;
    }
    return net::make_frame(proto::VERB_PUT_CHUNKS, message, std::move(payload));
  }

  Result<void> accept(Items items, const Result<net::Frame>& reply) override {
    if (!reply) {
      // A refusal would come from every member, and the caller should hear it from the server itself.
      return reply.error().code == kDisconnected ? fail(reply.error()) : Result<void>();
    }
    HITHER_ASSIGN(const auto put, net::parse<proto::ChunksPut>(*reply));
    stored_ += put.incomplete() ? 0 : items.size();
    return {};
  }

 private:
  const std::shared_ptr<const std::string> payload_;
  const std::vector<Carried> chunks_;
  std::atomic<std::size_t> stored_ = 0;
  const ChunkRoute::OnStored done_;
};

}  // namespace

std::shared_ptr<ProxyTransfer> ProxyTransfer::read(std::vector<chunk::FrameRun> runs,
                                                   ChunkRoute::OnFrames done) {
  return std::make_shared<Read>(std::move(runs), std::move(done));
}

std::shared_ptr<ProxyTransfer> ProxyTransfer::upload(const proto::PutChunks& chunks,
                                                     std::shared_ptr<const std::string> payload,
                                                     ChunkRoute::OnStored done) {
  return std::make_shared<Upload>(chunks, std::move(payload), std::move(done));
}

}  // namespace hither::client
