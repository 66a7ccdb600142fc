#pragma once

#include <unordered_map>

#include "client/bucket_gate.h"
#include "client/lru.h"

namespace hither::proto {
class LocatedChunk;
}  // namespace hither::proto

namespace hither::client {

/// Serves streams from the bucket. A chunk that is being read from its start is fetched whole, which takes
/// one question to the server and one request. The requests for its later frames are answered from that
/// copy. All other reads are passed on. Thread-safe.
class BucketReads {
 public:
  /// The gate must be stopped before this is destroyed.
  explicit BucketReads(BucketGate& gate) : gate_(gate) {}

  /// As in ChunkRoute.
  void get(std::vector<chunk::FrameRun> runs, ChunkRoute::OnFrames done);
  void distrust(const chunk::Digest& digest);

 private:
  using Stored = std::shared_ptr<const std::string>;

  /// Answers when the last reference to it goes.
  class Answer;

  struct Reader {
    std::shared_ptr<Answer> answer;
    std::size_t index = 0;
  };
  struct Kept {
    Stored stored;
    std::uint32_t frames_left = 0;  ///< That nobody has asked for yet.
  };
  struct Download {
    std::vector<Reader> readers;
    std::uint32_t frames_left = 0;
  };

  // These need the mutex.
  Stored take_kept(const chunk::FrameRun& run);
  bool is_streamed(const chunk::FrameRun& run, Instant now);

  void locate(const chunk::Digest& digest);
  Stored fetch(const BucketGate::Pass& pass, const proto::LocatedChunk& place);
  void finish(const chunk::Digest& digest, const Stored& stored);

  BucketGate& gate_;
  std::mutex mutex_;
  Lru<chunk::Digest, std::uint32_t> begun_;  // How many frames have been asked for in a row, from the first.
  std::unordered_map<chunk::Digest, Download> downloads_;
  Lru<chunk::Digest, Kept> kept_;
  Instant last_streamed_;
};

}  // namespace hither::client
