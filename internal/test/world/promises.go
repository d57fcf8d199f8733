package world

// Promise is a sentence of docs/promises.md that the checker tests.
type Promise string

// Excuse is one that says when a promise need not hold. A test holds both to the page, word for word.
type Excuse string

// What holds always.
const (
	contracts     Promise = "Each request has one outcome, and each operation ends once."
	returnsInTime Promise = "A call returns at once when its context ends, and otherwise within two `OperationTimeout`s and a `JoinGrace`."
	writeIsHeld   Promise = "A write that succeeds names at least one other server, and each server that it names has the record or a later one."
	handedOver    Promise = "When `HandOver` succeeds, another server has each of the node's values or a later one."
	genuine       Promise = "A read returns only a value that was written under its key, and a search only peers that have announced it, each once."
	latestShown   Promise = "A read returns no earlier version than any that a server has shown it."
	notFound      Promise = "\"Not found\" means that servers have answered, and that none of them has the record."
	neverBack     Promise = "A server never gives up a version for an earlier one."
	expires       Promise = "A record that nobody renews is gone after its lifetime."
	statedAddrs   Promise = "A result has only addresses that their peer has stated at some time."
	usefulAddrs   Promise = "It has no loopback or private address of a peer that is across the Internet, unless that has stated no other."
	callersOwn    Promise = "The connection that `FindPeer` makes is the caller's, and the node does not close it."
	knowsCutOff   Promise = "A node that can reach no server stops saying `Joined` within a `RefreshInterval`, a `ProbeAfter` and two minutes."
	boundedCost   Promise = "In trouble and after it, the nodes send at most 20 times the requests of their upkeep. Each fault may add 60 requests from each node for each record."
	pausedSilent  Promise = "A paused node sends nothing, and each of its calls that needs the network fails with `ErrPaused`."
	pausedAlone   Promise = "It holds no connection of its own."
	notShortened  Promise = "A server keeps a value for the lifetime that its writer has given it, although somebody sends it again with a shorter one."
	staysGone     Promise = "A server that has let a withdrawn record go does not list it again, unless its provider announces it again."
	watchGenuine  Promise = "A watch yields only values that were written under its key, and only peers that have announced it."
	watchForward  Promise = "It never yields an earlier version than one that it has yielded, nor a provider that it has seen withdraw and that has not announced again."
)

// What holds in a swarm that is whole.
const (
	joined        Promise = "Each node says `Joined` if there is another server that it can dial."
	cleanTables   Promise = "No table names a server that has left or cannot be dialled."
	knowsNAT      Promise = "A server that cannot be dialled says so in its `Status`, and no other does."
	findsClosest  Promise = "`GetClosestPeers` returns the k closest servers."
	findsPeer     Promise = "`FindPeer` finds each server, at an address that it has now."
	writeSucceeds Promise = "A write succeeds unless a better version exists, and a majority of the k closest servers then has it."
	readsLatest   Promise = "A read returns the latest version that any of the k closest servers has."
	findsAll      Promise = "A search returns the providers that any of the k closest servers has, up to its count."
	valuesFollow  Promise = "A value is on a majority of its k closest servers, as long as one server that confirmed it has stayed."
	keptIsHeld    Promise = "A kept key is not pending, and a majority of its k closest servers has it."
	keptGrows     Promise = "A kept key has at least half of the holders that the swarm could give it."
	keptMoves     Promise = "It has been written afresh by the time that the swarm has grown eightfold, to 4·k servers or more."
	quick         Promise = "A call takes at most 20 round trips."
	pastTheDead   Promise = "A search fills its count within 40 round trips, if most of the k closest have that many providers."
	idleCost      Promise = "The upkeep of a node is at most 6 requests in each `RefreshInterval` for each peer of its table, and 60 more."
	restCost      Promise = "A client at rest that keeps no keys sends at most 30."
	withdraws     Promise = "`Withdraw` succeeds, and none of the k closest servers then has the record."
	allWithdrawn  Promise = "No server has a record that its provider has withdrawn, as long as that provider runs."
	watchCurrent  Promise = "A watch has yielded the outcome of a write, an announcement or a withdrawal within 20 round trips and two seconds of its return."
	pastTheCrowd  Promise = "A write reaches an honest server, and a search finds what two honest servers hold."
	fewSubnets    Promise = "Attackers hold at most three seats of a table for each of their subnets."
)

// Promises returns all of them.
func Promises() []Promise {
	return []Promise{
		contracts, returnsInTime, writeIsHeld, handedOver, genuine, latestShown, notFound, neverBack, expires, statedAddrs, usefulAddrs, callersOwn,
		knowsCutOff, boundedCost, joined, cleanTables, knowsNAT, findsClosest, findsPeer, writeSucceeds, readsLatest, findsAll,
		valuesFollow, keptIsHeld, keptGrows, keptMoves, quick, pastTheDead, idleCost, pastTheCrowd, fewSubnets,
		pausedSilent, pausedAlone, restCost, notShortened, staysGone, watchGenuine, watchForward, withdraws, allWithdrawn, watchCurrent,
	}
}

const (
	suspended      Excuse = "Time during which the node is suspended does not count."
	ownDisk        Excuse = "A call waits for a write to the node's own datastore that has begun."
	uselessAddrs   Excuse = "A peer with useless addresses costs the time in which the host tries them."
	ownBounds      Excuse = "`ProvideMany`, `Withdraw` and `HandOver` go on for as long as they make progress."
	lostWrites     Excuse = "A server that crashes loses the provider records of its last 3 s, and one that loses its disk loses all."
	attackersLie   Excuse = "Attackers can confirm what they do not keep, and make providers up."
	otherPrograms  Excuse = "Servers of other implementations and of earlier releases keep the last value that arrives, for a full lifetime, so a swarm that has had one promises neither this order nor a value's end."
	writersClocks  Excuse = "If none of the servers that confirm a write had the earlier one, the two writers' clocks decide."
	lifeIsOver     Excuse = "A version counts only while it lives, and a clock that is off or has leapt moves the end of a life by as much."
	strangers      Excuse = "Parts of a swarm that share no living bootstrap peer, and of which none remembers another's address, stay apart."
	lastResort     Excuse = "A node that knows no server that it can dial keeps those that it cannot."
	othersPassOn   Excuse = "Servers of other implementations and of earlier releases pass on peers that cannot be dialled, and tell them nothing."
	nextRefresh    Excuse = "A new server may learn that only with its next refresh."
	passedOver     Excuse = "A server that has missed a write while the holders could reach it gets the value with the next read."
	emptyInCrowd   Excuse = "In a swarm of more than 2·k servers, one that comes back empty may lack kept keys until they are next republished."
	sharedVotes    Excuse = "The providers of one key share each honest server's vote, so each needs more holders than a sole one."
	staleQuorum    Excuse = "A read stops at its quorum, so that many earlier copies can satisfy it."
	recordsStay    Excuse = "Without `Swarm.RecordsFollow` a record stays where it was written until it is next republished."
	firstMeeting   Excuse = "A server that has left or cannot be dialled can cost the first calls that meet it up to three `RequestTimeout`s, until caches forget it after three `SurveyInterval`s."
	longWrites     Excuse = "A write can go on in the background for ten `OperationTimeout`s."
	disjointPaths  Excuse = "Each record adds k requests, and disjoint paths multiply the cost."
	neverWhole     Excuse = "A swarm under attack does not count as whole, and its `Status` and cost are the attackers' to sway."
	smallCounts    Excuse = "Made-up providers can take a share of a count under 20."
	hostRefuses    Excuse = "While its own host refuses its dials, the node cannot test the servers, and warns of the refusals instead."
	afterReturn    Excuse = "A call that returns at a majority may reach it only after it has returned."
	thinCrowd      Excuse = "A crowd that is no denser than chance could make it is not seen."
	displaced      Excuse = "In a swarm of more than 2·k servers, a holder outside the k closest may not notice that those have come back empty, or were away for the write."
	crampedHost    Excuse = "On a host with room for fewer than k connections a call may run out of time, and says so."
	crampedStart   Excuse = "If it has servers behind NAT and its hosts allow fewer than 20 connections, it can take as long as after trouble."
	hidesCaller    Excuse = "Some other implementations name no provider to itself."
	restedTable    Excuse = "A client that has rested may still list such servers until it next asks them."
	ownLimits      Excuse = "The times hold for the default limits, on a host with room for 160 connections."
	concurrent     Excuse = "If a node announces a key while it withdraws it, the later call wins and the earlier one may fail."
	cannotShorten  Excuse = "Servers of other implementations and of earlier releases keep a provider record for a full lifetime, whatever its provider asks."
	lostLedger     Excuse = "A provider that has crashed or whose disk was full may have lost track of a holder, and so may any whose holder has moved."
	providersClock Excuse = "Announcements and withdrawals are ordered by their provider's clock, so one that is set back confuses them."
	polling        Excuse = "Where it has to poll, or has only just begun, that takes up to five `WatchInterval`s."
	outlived       Excuse = "If a short-lived value replaces a kept one and then expires, the key may be empty until the kept one is next republished."
	shortLivesCost Excuse = "With an `AnnouncementLifetime`, each kept key adds 9·k requests in each such lifetime."
	failedAhead    Excuse = "After a failed write from a clock that is ahead, a watch can miss writes until their clocks have caught up."
	silentHolders  Excuse = "A holder that has gone counts against the majority while no other server takes its place, until its record expires."
	watchesCost    Excuse = "A watch adds up to 2·k requests in each `WatchInterval`, and a withdrawal adds its retries to the holders that have not confirmed it."
)

// Excuses returns all of them.
func Excuses() []Excuse {
	return []Excuse{
		suspended, ownDisk, uselessAddrs, ownBounds, lostWrites, attackersLie, otherPrograms, writersClocks, lifeIsOver, strangers, lastResort, othersPassOn,
		nextRefresh, passedOver, emptyInCrowd, sharedVotes, staleQuorum, recordsStay, firstMeeting, ownLimits,
		longWrites, disjointPaths, neverWhole, smallCounts, hostRefuses, afterReturn, thinCrowd, displaced, crampedHost, crampedStart, hidesCaller, restedTable,
		concurrent, cannotShorten, lostLedger, providersClock, polling, watchesCost, outlived, shortLivesCost, failedAhead, silentHolders,
	}
}

// OnHostsOnly returns the promises that the adapter keeps, and that the simulator cannot test.
func OnHostsOnly() []Promise { return []Promise{callersOwn, usefulAddrs, pausedAlone} }
