// Threads for an exported folder: one runs its host, and a pool moves file content.

#include <algorithm>
#include <condition_variable>
#include <future>
#include <thread>

#include "base/log.h"
#include "base/thread_pool.h"
#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/exported/export_host.h"
#include "server/exported/range_reads.h"
#include "server/sessions/attachment_list.h"
#include "server/sessions/part_joiner.h"
#include "server/sessions/request_times.h"

namespace hither::server {
namespace {

constexpr unsigned kContentThreads = 8;
constexpr auto kTick = std::chrono::milliseconds(100);
constexpr auto kReopenDelay = std::chrono::seconds(1);

Failure out_of_service() { return fail(EIO, "the exported folder is out of service; see the server's log"); }

class ExportedVolume final : public Volume {
 public:
  ExportedVolume(std::shared_ptr<kv::Store> metadata, Folder folder, VolumeOptions options)
      : metadata_(std::move(metadata)),
        folder_(std::move(folder)),
        options_(std::move(options)),
        spool_(options_.exported.work_folder) {}

  ~ExportedVolume() override {
    attachments_.close_all();
    attachments_.await_empty();
    const std::scoped_lock lock(mutex_);
    stopping_ = true;
    changed_.notify_all();
  }

  Result<void> start() {
    HITHER_TRY(open_host(BootClock::now()));
    thread_ = std::jthread([this] { serve(); });
    return {};
  }

  void attach(Link link, std::function<void(net::Connection&, const net::Frame&)> other) override {
    const std::shared_ptr<Attachment> attachment = attachments_.add(link);
    const auto on_frame = [this, attachment, other = std::move(other)](net::Frame frame) {
      frame.verb == proto::VERB_RENEW && !frame.is_reply ? other(*attachment->link(), frame)
                                                         : route(attachment, std::move(frame));
    };
    const auto on_close = [this, attachment](const Error&) {
      post([closed = attachment->link()](ExportHost& host) { host.disconnected(closed); });
      attachments_.remove(attachment);
    };
    link->start({.on_frame = on_frame, .on_close = on_close});
  }

  Result<void> configure(const VolumeSettings& settings) override {
    if (settings.retention > std::chrono::seconds(0)) {
      return export_has_no("history to retain");
    }
    const std::scoped_lock lock(hosting_);
    if (!host_) {
      return out_of_service();
    }
    if (settings.compression) {
      host_->set_compression(*settings.compression);
    }
    return {};
  }

  Result<VolumeSummary> summary() override {
    const std::scoped_lock lock(hosting_);
    return host_ ? Result<VolumeSummary>(host_->summary()) : out_of_service();
  }

  Result<proto::Outcome> run(const proto::Command& command, const Progress& progress) override {
    auto promise = std::make_shared<std::promise<Result<proto::Outcome>>>();
    auto outcome = promise->get_future();
    const std::weak_ptr<void> unanswered = promise;
    const void* owner = promise.get();
    post([command, promise = std::move(promise)](ExportHost& host) {
      host.run(command, promise.get(),
               [promise](Result<proto::Outcome> given) { promise->set_value(std::move(given)); });
    });
    while (outcome.wait_for(kTick) != std::future_status::ready) {
      if (const Result<void> wanted = progress("waiting for the volume's clients"); !wanted) {
        post([owner, unanswered](ExportHost& host) { host.cancel(unanswered.expired() ? nullptr : owner); });
        return fail(wanted.error());
      }
    }
    try {
      return outcome.get();
    } catch (const std::future_error&) {
      return out_of_service();
    }
  }

  Result<void> list_clients(proto::VolumeReply& reply) override {
    const std::scoped_lock lock(hosting_);
    if (!host_) {
      return out_of_service();
    }
    host_->list_clients(reply);
    return {};
  }

  Result<void> release(const std::string& client, bool for_good) override {
    const std::scoped_lock lock(hosting_);
    if (!host_) {
      return out_of_service();
    }
    host_->release_client(client, for_good);
    return host_->finish_group();
  }

  // The folder's own file system frees its space, and has its own checker.
  Result<proto::CollectReport> collect(const CollectOptions& /*options*/,
                                       const Progress& /*progress*/) override {
    return proto::CollectReport();
  }
  Result<proto::CheckReport> check(const CheckOptions& /*options*/, const Progress& /*progress*/) override {
    return proto::CheckReport();
  }

  Result<void> hold_still(const Progress& /*progress*/,
                          const std::function<Result<void>(kv::Version)>& /*work*/) override {
    return export_has_no("history to take a backup from");
  }

  void abandon() override {}

 private:
  using Task = std::move_only_function<void(ExportHost&)>;

  Result<void> open_host(Instant now) {
    HITHER_ASSIGN(
        host_, ExportHost::open({.metadata = *metadata_, .folder = folder_, .spool = spool_}, options_, now));
    return {};
  }

  void route(const std::shared_ptr<Attachment>& from, net::Frame frame) {
    const Link& link = from->link();
    if (frame.is_reply || frame.is_failure ||
        (!from->peer().proxy_group.empty() && frame.verb != proto::VERB_GREET)) {
      link->close();
      return;
    }
    from->note_arrival(frame);
    Request request = Attachment::admit(from, std::move(frame));
    switch (request.frame.verb) {
      case proto::VERB_FIND_CHUNKS: {
        // All of them are lacking, and the reply is a message of the same kind.
        net::Frame reply = net::make_reply(request.frame);
        reply.message = std::move(request.frame.message);
        link->send(std::move(reply));
        return;
      }
      case proto::VERB_GET_CHUNKS:
      case proto::VERB_PUT_CHUNKS:
        content_.post([this, request = std::move(request)]() mutable { move_content(request); });
        return;
      case proto::VERB_LIST_PROXIES:
      case proto::VERB_LOCATE_CHUNKS:
      case proto::VERB_RESERVE_OBJECT:
      case proto::VERB_ANNOUNCE_OBJECT:
      case proto::VERB_REPORT_DAMAGE:
      case proto::VERB_VOLUME_KEY:
        link->send(net::make_failure(request.frame, export_has_no("chunks or key").error()));
        return;
      default:
        post([request = std::move(request)](ExportHost& host) mutable {
          host.handle(request.from->link(), std::move(request.frame));
        });
    }
  }

  void move_content(Request& request) {
    const Link& link = request.from->link();
    const metrics::Timer timer(request_time(request.frame.verb));
    metrics::server().chunk_bytes_received.add(request.frame.payload.size());
    const auto open = [&](InodeId file) -> Result<Descriptor> {
      const std::scoped_lock lock(hosting_);
      return host_ ? host_->open_to_read(link->peer(), file) : fail(kOutOfService);
    };
    const Result<void> answered = request.frame.verb == proto::VERB_GET_CHUNKS
                                      ? send_ranges(*link, request.frame, open)
                                      : take_upload(request);
    if (answered) {
      return;
    }
    if (answered.error().code == kOutOfService || answered.error().code == EPROTO) {
      link->close();
    } else {
      link->send(net::make_failure(request.frame, answered.error()));
    }
  }

  Result<void> take_upload(Request& request) {
    if (request.from->peer().read_only) {
      return fail(EROFS, "this client may only read");
    }
    net::Frame& frame = request.frame;
    HITHER_ASSIGN(const auto message, net::parse<proto::PutChunks>(frame));
    std::optional<std::string> payload = std::move(frame.payload);
    if (message.has_part()) {
      HITHER_ASSIGN(payload,
                    parts_.add(request.from->peer().client, message, *std::move(payload), BootClock::now()));
    }
    if (payload) {
      HITHER_ASSIGN(const Spool::Chunks chunks, Spool::unpack(message.chunks(), *payload));
      HITHER_TRY(spool_.add(chunks, BootClock::now()));
    }
    proto::ChunksPut answer;
    answer.set_incomplete(!payload);
    request.from->link()->send(net::make_reply(frame, answer));
    return {};
  }

  void post(Task task) {
    const std::scoped_lock lock(mutex_);
    tasks_.push_back(std::move(task));
    changed_.notify_all();
  }

  void serve() {
    Instant next_tick;
    for (bool last = false; !last;) {
      std::unique_lock lock(mutex_);
      changed_.wait_for(lock, kTick, [this] { return stopping_ || !tasks_.empty(); });
      last = stopping_;
      std::vector<Task> group = std::exchange(tasks_, {});
      lock.unlock();
      const Instant now = BootClock::now();
      if (now >= next_tick) {
        next_tick = now + kTick;
        group.emplace_back([this](ExportHost& host) { note_uploads(host); });
        parts_.forget_stale(now);
        spool_.forget_stale(now);
      }
      const bool finished = run_group(std::move(group), now - stalled_);
      failing_.set(finished ? 0 : 1);
      if (!finished) {
        attachments_.close_all();
      }
      stalled_ += std::max<Duration>(BootClock::now() - now - kTick, {});
    }
  }

  void note_uploads(ExportHost& host) {
    for (const auto& [client, when] : attachments_.uploaders()) {
      host.note_progress(client, when - stalled_);
    }
  }

  /// After a failure of either disk, clients see what they would after a restart of the server.
  bool run_group(std::vector<Task> group, Instant now) {
    const std::scoped_lock lock(hosting_);
    if (!host_) {
      if (now >= reopen_at_) {
        reopen_at_ = now + kReopenDelay;
        if (open_host(now)) {
          log::info("the exported folder is in service again");
        }
      }
      return false;
    }
    host_->begin_group(now);
    host_->catch_up();
    for (Task& task : group) {
      task(*host_);
    }
    const Result<void> finished = host_->finish_group();
    if (!finished) {
      log::error("the exported folder is out of service for now: {}", finished.error().describe());
      host_.reset();
      reopen_at_ = now + kReopenDelay;
    }
    return finished.has_value();
  }

  const std::shared_ptr<kv::Store> metadata_;
  const Folder folder_;
  const VolumeOptions options_;
  Spool spool_;
  PartJoiner parts_;
  AttachmentList attachments_;

  std::mutex hosting_;  // Never held together with `mutex_`.
  std::unique_ptr<ExportHost> host_;

  // Of the host's thread. Its clock stands still during a long group, in which no client could have been
  // heard.
  Duration stalled_{};
  Instant reopen_at_;
  metrics::Gauge::Share failing_{metrics::server().volumes_failing};

  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<Task> tasks_;
  bool stopping_ = false;

  ThreadPool content_{kContentThreads};
  std::jthread thread_;
};

}  // namespace

Result<std::unique_ptr<Volume>> open_exported_volume(std::shared_ptr<kv::Store> metadata,
                                                     VolumeOptions options) {
  HITHER_ASSIGN(Folder folder, Folder::open(options.exported.folder));
  auto volume = std::make_unique<ExportedVolume>(std::move(metadata), std::move(folder), std::move(options));
  HITHER_TRY(volume->start());
  return volume;
}

}  // namespace hither::server
