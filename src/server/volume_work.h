#pragma once

#include "proto/cluster.pb.h"
#include "server/volume_set.h"

/// An operator's work on one volume, in the form in which it can go to whichever server holds that.
namespace hither::server {

/// Safe to repeat.
Result<proto::VolumeReply> work_on(VolumeSet& volumes, const proto::VolumeRequest& request,
                                   const Progress& progress);

/// Without a summary it has no figures.
proto::AdminReply::Volume describe(const std::string& key, const std::optional<VolumeSummary>& summary,
                                   bool retired);

proto::AdminRequest::Settings to_message(const VolumeSettings& settings);

/// ENOSYS for a setting from a newer release.
Result<VolumeSettings> settings_in(const proto::AdminRequest::Settings& message);

/// ENOSYS.
[[nodiscard]] Failure unknown_request();

}  // namespace hither::server
