#pragma once

#include <span>

#include "common/wire/court.pb.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/repair.pb.h"
#include "lhashd/routes.h"

// The calls of repair.proto, which has their contracts.
namespace safius::lhashd {

std::span<const Route> repair_routes();

// leftovers.cc
Result<repair::CallRollReply> call_roll(const RoutedCall& call, const repair::CallRollCall& roll);
Result<lhash::Empty> note_settled(const RoutedCall& call, const repair::Token& answer);
Result<repair::SweepReply> sweep_ended(const RoutedCall& call, const repair::SweepCall& sweep);

// tree_disputes.cc
Result<court::Finding> judge_tree(const RoutedCall& call, const repair::DisputeTreeCall& dispute);

}  // namespace safius::lhashd
