#include "server/chunked/coordinator.h"

#include "chunk/key.h"
#include "fs/rules.h"
#include "fs/time.h"
#include "metrics/server_figures.h"
#include "server/chunked/timeline.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

constexpr std::size_t kCrumbledSpansKept = 16384;
constexpr std::chrono::seconds kLongestRetention = std::chrono::years(1000);

}  // namespace

Result<std::unique_ptr<Coordinator>> Coordinator::open(kv::Store& metadata, ChunkStore& chunks,
                                                       const VolumeOptions& options, Instant now) {
  HITHER_TRY(check_volume_format(metadata, options.name));
  HITHER_ASSIGN(const kv::Epoch epoch, metadata.begin_epoch());
  auto coordinator = std::make_unique<Coordinator>(metadata, epoch, chunks, options, now);
  HITHER_TRY(coordinator->load());
  return coordinator;
}

Coordinator::Coordinator(kv::Store& metadata, kv::Epoch epoch, ChunkStore& chunks, VolumeOptions options,
                         Instant now)
    : SessionHost(metadata, epoch, std::move(options), now),
      metadata_(metadata),
      chunks_(chunks),
      index_(records_, chunks),
      tree_(records_, index_) {}

Result<void> Coordinator::load() {
  chunks_.names().clear();
  if (!load_volume()) {
    volume_.set_encryption(options_.encrypt ? chunk::kEncryptionScheme : 0);
    volume_.set_history_id(read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t))));
    volume_.set_horizon(records_.next_version());
    *volume_.mutable_horizon_time() = time_now();
    tree_.add(kRootInode) = fs::make_root(fs::wall_time());
    configure({.compression = options_.compression, .retention = options_.retention});
  }
  // A failed read must not make an encrypted volume pass for a plain one meanwhile.
  if (volume_.format() != 0) {
    chunks_.set_encrypted(volume_.encryption() != 0);
  }
  load_sessions();
  return commit_group();
}

Result<void> Coordinator::dispatch(const Link& link, net::Frame& frame) {
  if (frame.verb == proto::VERB_COMMAND) {
    return accept_command(link, frame);
  }
  if (frame.verb == proto::VERB_VOLUME_KEY) {
    return swap_key(link, frame);
  }
  return SessionHost::dispatch(link, frame);
}

void Coordinator::disconnected(const Link& link) {
  cancel(link.get());
  SessionHost::disconnected(link);
}

void Coordinator::describe_space(proto::Vitals& vitals) {
  vitals.set_free_bytes(chunks_.free_bytes());
  vitals.set_linger_ms(chunks_.linger_ms());
  *vitals.mutable_footprint() = footprint();
}

std::set<std::string> Coordinator::connected_clients() const {
  std::set<std::string> clients;
  for (const auto& [link, peer] : greeted_) {
    clients.insert(peer.client);
  }
  for (const auto& [link, session] : bound_) {
    clients.insert(sessions_.at(session).record.client());
  }
  return clients;
}

void Coordinator::index_chunks(const Pack& pack, const Link& link, net::Frame reply) {
  if (index_.add(pack)) {
    send(link, std::move(reply));
  } else {
    hang_up(link);  // The client then sends them again.
  }
}

Result<void> Coordinator::finish_group() {
  lapse_silent_sessions();
  leases_.forget_old_contention(now_);
  recuts_.remove_if([this](const PendingRecut& pending) { return try_swap(pending); });
  std::ranges::move(tree_.take_strays(), std::back_inserter(strays_));
  strays_.remove_if([this](InodeId stray) { return try_rehome(stray); });
  serve_waiters();
  HITHER_TRY(commit_group());
  // A server that froze within the group may have read another's rows. If not, a later group answers.
  if (!options_.tenure_is_fresh()) {
    return {};
  }
  send_outgoing();
  for (auto& [answer, outcome] : std::exchange(answers_, {})) {
    answer(std::move(outcome));
  }
  for (const auto& record : std::exchange(audits_, {})) {
    record();
  }
  return {};
}

Result<void> Coordinator::commit_group() {
  for (const InodeId inode : tree_.take_deleted()) {
    leases_.drop_inode(inode);
  }
  for (const Tree::SpanId& span : tree_.take_crumbled()) {
    // Joining crumbs needs their plain bytes.
    if (volume_.encryption() == 0 && (crumbled_.size() < kCrumbledSpansKept || crumbled_.contains(span))) {
      crumbled_[span] = now_;
    }
  }
  const proto::Time now = time_now();
  tree_.write_out(now);
  note_tick(now);
  std::optional<metrics::Timer> timer;
  if (records_.has_changes()) {
    timer.emplace(metrics::server().commit_time);
  }
  return index_.commit();
}

void Coordinator::note_tick(const proto::Time& now) {
  if (records_.has_changes() && (tree_.log().has_changes() || now.seconds() != last_tick_s_)) {
    last_tick_s_ = now.seconds();
    records_.put(keys::tick(records_.next_version()), now, Records::Past::kDrop);
  }
}

void Coordinator::configure(const VolumeSettings& settings) {
  if (settings.compression) {
    volume_.set_compression(std::to_underlying(*settings.compression));
  }
  if (settings.retention) {
    volume_.set_retention_s(
        static_cast<std::uint64_t>(std::clamp(*settings.retention, {}, kLongestRetention).count()));
  }
  save_volume();
}

proto::Footprint Coordinator::footprint() {
  const proto::Time now = time_now();
  const auto retention_s = static_cast<std::int64_t>(volume_.retention_s());
  const proto::Time earliest = earliest_time(volume_, now);
  proto::Footprint footprint;
  *footprint.mutable_storage() = index_.storage();
  footprint.set_retention_s(volume_.retention_s());
  footprint.set_earliest_s(whole_seconds(earliest));
  footprint.set_squeezed(volume_.squeezed_at() != 0 && volume_.squeezed_at() + retention_s > now.seconds() &&
                         earliest.seconds() + retention_s > now.seconds());
  return footprint;
}

VolumeSummary Coordinator::summary() {
  const proto::Footprint space = footprint();
  VolumeSummary summary{
      .compression = chunk::compression_numbered(volume_.compression()).value_or(chunk::Compression::kNone),
      .bytes = tree_.usage().bytes(),
      .inodes = tree_.usage().inodes(),
      .connected_sessions = bound_.size(),
      .snapshots = snapshot_versions().size(),
      .stored_bytes = space.storage().stored_bytes(),
      .history_bytes = space.storage().history_bytes(),
      .retention = std::chrono::seconds(volume_.retention_s()),
      .earliest_s = space.earliest_s(),
      .squeezed = space.squeezed()};
  summary.encrypted = volume_.encryption() != 0;
  return summary;
}

}  // namespace hither::server
