#include "server/volume_work.h"

#include "server/tenant.h"

namespace hither::server {
namespace {

template <typename Message>
Result<void> take(Result<Message> result, Message& into) {
  HITHER_ASSIGN(into, std::move(result));
  return {};
}

Result<void> work_in_service(const VolumeSet::View& view, const proto::VolumeRequest& request,
                             proto::VolumeReply& reply) {
  Volume& volume = *view.volume;
  if (request.has_describe()) {
    HITHER_ASSIGN(const VolumeSummary summary, volume.summary());
    *reply.mutable_description() = describe(request.key(), summary, /*retired=*/false);
    return {};
  }
  if (request.has_configure()) {
    HITHER_ASSIGN(const VolumeSettings settings, settings_in(request.configure()));
    return volume.configure(settings);
  }
  if (request.has_list_clients()) {
    return volume.list_clients(reply);
  }
  if (request.has_release()) {
    return volume.release(request.release().client(), request.release().for_good());
  }
  if (request.has_run()) {
    return take(volume.run(request.run(), view.progress), *reply.mutable_outcome());
  }
  if (request.has_collect()) {
    const CollectOptions options{.grace = std::chrono::seconds(request.collect().grace_s()),
                                 .absence = std::chrono::seconds(request.collect().absence_s()),
                                 .dry_run = request.collect().dry_run()};
    return take(volume.collect(options, view.progress), *reply.mutable_collected());
  }
  if (request.has_check()) {
    const CheckOptions options{.verify_data = request.check().verify_data(),
                               .repair = request.check().repair()};
    return take(volume.check(options, view.progress), *reply.mutable_checked());
  }
  return unknown_request();
}

}  // namespace

Result<proto::VolumeReply> work_on(VolumeSet& volumes, const proto::VolumeRequest& request,
                                   const Progress& progress) {
  const std::string& key = request.key();
  proto::VolumeReply reply;
  if (request.has_retire()) {
    HITHER_ASSIGN(const auto unreachable, volumes.retire(key, request.retire().purge(), progress));
    reply.mutable_unreachable()->Add(unreachable.begin(), unreachable.end());
    return reply;
  }
  const auto work = [&](const VolumeSet::View& view) -> Result<void> {
    return view.volume != nullptr ? work_in_service(view, request, reply)
                                  : volume_is_retired(name_of_tenant(key));
  };
  HITHER_TRY(request.has_revive() ? volumes.revive(key, progress) : volumes.visit(key, progress, work));
  return reply;
}

proto::AdminReply::Volume describe(const std::string& key, const std::optional<VolumeSummary>& summary,
                                   bool retired) {
  proto::AdminReply::Volume described;
  described.set_name(name_of_tenant(key));
  described.set_id(id_of_tenant(key));
  described.set_retired(retired);
  described.set_unavailable(!summary);
  if (!summary) {
    return described;
  }
  described.set_compression(std::to_underlying(summary->compression));
  described.set_encrypted(summary->encrypted);
  described.set_inodes(summary->inodes);
  described.set_connected_sessions(summary->connected_sessions);
  described.set_snapshots(summary->snapshots);
  proto::SpaceReport& space = *described.mutable_space();
  space.set_live_bytes(summary->bytes);
  space.set_stored_bytes(summary->stored_bytes);
  space.set_history_bytes(summary->history_bytes);
  space.set_retention_s(summary->retention.count());
  space.set_earliest_s(summary->earliest_s);
  space.set_squeezed(summary->squeezed);
  return described;
}

proto::AdminRequest::Settings to_message(const VolumeSettings& settings) {
  proto::AdminRequest::Settings message;
  message.set_encrypt(settings.encrypt);
  if (settings.compression) {
    message.set_compression(std::to_underlying(*settings.compression));
  }
  if (settings.retention) {
    message.set_retention_s(settings.retention->count());
  }
  return message;
}

Result<VolumeSettings> settings_in(const proto::AdminRequest::Settings& message) {
  VolumeSettings settings{.encrypt = message.encrypt()};
  if (message.has_compression()) {
    settings.compression = chunk::compression_numbered(message.compression());
    if (!settings.compression) {
      return unknown_request();
    }
  }
  if (message.has_retention_s()) {
    settings.retention = std::chrono::seconds(message.retention_s());
  }
  return settings;
}

Failure unknown_request() {
  return fail(ENOSYS,
              "the running server is too old for this request; restart it with this release of Hither");
}

}  // namespace hither::server
