#include "nbd_volmgr/people/filegroup_calls.h"

#include "common/text.h"
#include "common/wire/lhash.pb.h"

namespace safius {

Filegroup filegroup_from_wire(const lhash::Filegroup& in) {
  return {.id = FilegroupId{in.id()},
          .name = printable(in.name()),
          .kind = in.kind() == lhash::VOLUME ? FilegroupKind::kVolume : FilegroupKind::kShare,
          .top = InodeNumber{in.top_inode()},
          .access = static_cast<Access>(in.access()),
          .holder = printable(in.holder()),
          .held_exclusively = in.held_exclusively(),
          .owner = printable(in.owner_name()),
          .key_epoch = in.key_epoch(),
          .source = FilegroupId{in.source()},
          .codec = in.codec() == lhash::ZSTD ? Codec::kZstd : Codec::kNone};
}

Result<Filegroup> find_filegroup(LhashLine& lhashd, const std::string& name) {
  TRY(check_name("share or volume", name));
  lhash::GetFilegroupCall call;
  call.set_name(name);
  call.set_below_epoch(1);
  lhash::Filegroup reply;
  TRY(lhashd.call(lhash::GET_FILEGROUP, call, reply));
  return filegroup_from_wire(reply);
}

Status set_codec(LhashLine& lhashd, FilegroupId filegroup, Codec codec) {
  lhash::SetCodecCall call;
  call.set_filegroup(raw(filegroup));
  call.set_codec(static_cast<lhash::Codec>(codec));
  lhash::Empty reply;
  return lhashd.call(lhash::SET_CODEC, call, reply);
}

Result<std::vector<Filegroup>> list_filegroups(LhashLine& lhashd, FilegroupKind kind) {
  std::vector<Filegroup> all;
  lhash::ListFilegroupsCall call;
  call.set_kind(static_cast<lhash::FilegroupKind>(kind));
  while (true) {
    lhash::ListFilegroupsReply reply;
    TRY(lhashd.call(lhash::LIST_FILEGROUPS, call, reply));
    for (const auto& filegroup : reply.filegroups()) all.push_back(filegroup_from_wire(filegroup));
    if (!reply.more() || reply.filegroups().empty()) return all;
    call.set_after_name(reply.filegroups().rbegin()->name());
  }
}

}  // namespace safius
